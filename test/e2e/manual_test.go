//go:build e2e

package e2e

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// page holds the examples of a page of the manual.
type page []string

// readPage reads a file below docs, with each old text replaced by the new one after it.
func readPage(t *testing.T, path string, oldNew ...string) page {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + path)
	if err != nil {
		t.Fatal(err)
	}
	var examples page
	for _, match := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		examples = append(examples, strings.NewReplacer(oldNew...).Replace(match[1]))
	}
	return examples
}

// block returns the first example that has some words.
func (p page) block(t *testing.T, words string) string {
	t.Helper()
	at := slices.IndexFunc(p, func(block string) bool { return strings.Contains(block, words) })
	if at < 0 {
		t.Fatalf("the page has no example with %q", words)
	}
	return p[at]
}

// run runs the commands that have some words, with variables given as NAME=VALUE.
func (p page) run(t *testing.T, words string, variables ...string) string {
	t.Helper()
	return run(t, "", "env", append(variables, "bash", "-euc", p.block(t, words))...)
}
