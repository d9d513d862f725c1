package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/cli/inject"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// pathFlags are the manifests of check and dev.
type pathFlags []string

func (p *pathFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringArrayVarP((*[]string)(p), "filename", "f", nil, "a manifest, a folder of them, or - for standard input; may be repeated")
	_ = cmd.MarkFlagRequired("filename")
}

// with adds the arguments, so that a shell may expand "-f *.yaml".
func (p pathFlags) with(args []string) []string { return slices.Concat(p, args) }

// checkResult is what "check -o json" prints.
type checkResult struct {
	Ready   bool            `json:"ready"`
	Objects []check.Verdict `json:"objects"`
	Errors  manifest.Errors `json:"errors"`
}

func newCheckCommand() *cobra.Command {
	var paths pathFlags
	var output outputFlag
	var installation settingsFlags
	cmd := &cobra.Command{
		Use:     "check -f PATH...",
		GroupID: groupTools,
		Short:   "Say whether manifests would be Ready, without a cluster",
		Long: `Check reads manifests with the CRDs' own defaults and validation, and prints the verdict that the
operator would reach on each object. It exits 1 if a manifest is invalid or an object would not be Ready.
It assumes the chart's default AuthorizationServer, InstanceIssuer and ClientAttester, unless the
manifests have their own. It skips other kinds, and Secrets that SOPS has encrypted.

It also warns of a delegation that the server would refuse, if it is given the resources at both ends and
the AuthorizationServer. If the refusal is meant, say so in the manifest: with byScope, subjects,
scopeMapping or "renewableFor: 1s".`,
		Example: `  lanyard check -f deploy/
  kustomize build overlays/prod | lanyard check -f - -o json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := installation.resolve()
			if err != nil {
				return err
			}
			verdicts, err := checkPaths(paths.with(args), cmd.InOrStdin(), settings)
			if output.format == "json" {
				return errors.Join(err, printCheckJSON(cmd.OutOrStdout(), verdicts, err))
			}
			for _, v := range verdicts {
				fmt.Fprintln(cmd.OutOrStdout(), v)
			}
			if err == nil && len(verdicts) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "Nothing in these manifests concerns Lanyard.")
			}
			return listFaults(cmd.ErrOrStderr(), err)
		},
	}
	paths.register(cmd)
	installation.register(cmd.Flags())
	output.register(cmd, "text")
	return cmd
}

// loadManifests reads and parses manifests. The cache may be nil.
func loadManifests(paths []string, stdin io.Reader, cache manifest.Cache) ([]manifest.Object, error) {
	files, err := manifest.Read(paths, stdin)
	if err != nil {
		return nil, err
	}
	// A renderer that failed before a pipe must not pass for a clean result.
	if !slices.ContainsFunc(files, func(f manifest.File) bool { return len(bytes.TrimSpace(f.Data)) > 0 }) {
		return nil, manifest.Errors{{Source: manifest.Source{File: paths[0]}, Message: "no manifests: the input is empty"}}
	}
	return cache.ParseFiles(files)
}

// checkPaths judges the manifests at paths. It returns an error beside the verdicts if one of them is not Ready.
func checkPaths(paths []string, stdin io.Reader, settings resolve.Settings) ([]check.Verdict, error) {
	objects, err := loadManifests(paths, stdin, nil)
	if err != nil {
		return nil, err
	}
	if err := inject.Check(objects); err != nil {
		return nil, err
	}
	verdicts, err := check.Manifests(objects, settings)
	failed := slices.DeleteFunc(slices.Clone(verdicts), func(v check.Verdict) bool { return v.Ready })
	if len(failed) > 0 {
		err = fmt.Errorf("%d of %d objects would not be Ready", len(failed), len(verdicts))
	}
	return verdicts, err
}

func printCheckJSON(w io.Writer, verdicts []check.Verdict, err error) error {
	faults, _ := errors.AsType[manifest.Errors](err)
	// Empty lists, never null, so that a script can range over both.
	return terminal.JSON(w, checkResult{
		Ready: err == nil, Objects: append([]check.Verdict{}, verdicts...), Errors: append(manifest.Errors{}, faults...),
	})
}

// listFaults prints the faults in manifests with "file:line:" first on each line, where editors and CI look for it.
func listFaults(w io.Writer, err error) error {
	if faults, ok := errors.AsType[manifest.Errors](err); ok {
		fmt.Fprintln(w, faults)
		return errors.New("the manifests cannot be used")
	}
	return err
}
