//go:build !linux

package agent

import "os"

func bindableName(root *os.Root, _ *os.File) string { return root.Name() }
