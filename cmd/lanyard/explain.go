package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/cli/explain"
	"github.com/lanyard-oauth/lanyard/internal/cli/podexec"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

type explainFlags struct {
	sourceFlags
	output           outputFlag
	request          explain.Request
	scopes, profiles []string
	fromScopes       []string
	mappings         []string
	tokenFile        string
	ask              bool
}

func newExplainCommand() *cobra.Command {
	var f explainFlags
	cmd := &cobra.Command{
		Use:     "explain POD (--resource RESOURCE [--scope SCOPE] | --audience AUDIENCE)",
		GroupID: groupTools,
		Short:   "Say why a pod gets a token or does not, and how to mend that",
		Long: `Explain follows a request for a token from the pod's volume to the access rule, and the call to the
route and the pod that serves it, by the roles' own rules. It stops at the step that fails, and prints
the YAML that would mend it. It changes nothing. POD may also be a workload, such as deployment/checkout,
or a client that is no pod: oauthclient/NAME, the URL of a foreign client's metadata document, or
urn:lanyard:cluster:CLUSTER/NAMESPACE/NAME for a caller in another cluster.

The YAML widens access, so read it before you apply it. Explain cannot see a NetworkPolicy, an external
server's rules, or a proxy's --require. For a call to another cluster it judges this side, and prints
the command to run there.

It exits 0 if the pod gets a token, 1 if not, and 2 if that depends on something that it cannot see.`,
		Example: `  lanyard explain checkout -n shop --resource http://orders.shop.svc --scope orders.write
  lanyard explain deployment/planner -n agents --resource shop/orders --for corp:alice
  lanyard explain tools -n agents --resource shop/orders --for corp:alice --from tools --from-scope tools.read
  lanyard explain checkout -n shop --resource https://orders.shop.svc/orders/7 --method DELETE
  lanyard explain tools -n agents --resource shop/orders --subject-token-file - --ask < token.txt
  lanyard explain tools -n agents --audience sts.amazonaws.com
  lanyard explain urn:lanyard:cluster:east/agents/planner --resource shop/orders --for east:corp:alice
  lanyard explain checkout -f deploy/ --resource shop/orders -o json | jq -r .fix.yaml`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: f.complete("v1", "Pod"),
		RunE:              f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.request.Resource, "resource", "", "a URL, NAMESPACE/NAME, or the name of a ProtectedResource in the pod's namespace")
	flags.StringVar(&f.request.Audience, "audience", "", "the audience of an ordinary OIDC token, in place of --resource")
	flags.StringArrayVar(&f.scopes, "scope", nil, "a scope that it needs; may be repeated")
	flags.StringVar(&f.request.Client, "client", "", "name of the OAuthClient, if several select the pod")
	flags.StringVar(&f.request.For.ID, "for", "", "a subject for whom the pod acts, as its Delegate")
	flags.StringArrayVar(&f.profiles, "for-profile", nil, "a profile of that subject; may be repeated (default: user, or a workload's own)")
	flags.StringVar(&f.request.From, "from", "", "with --for, the resource that the subject token is for, named as for --resource")
	flags.StringArrayVar(&f.fromScopes, "from-scope", nil, "a scope of that token; may be repeated (default: all)")
	flags.StringVar(&f.tokenFile, "subject-token-file", "", "in place of --for, act for the token in this file, or - for standard input")
	flags.DurationVar(&f.request.After, "after", 0, "judge the delegation's renewal at this age, once its first subject token has expired")
	flags.StringVarP(&f.request.Method, "method", "X", "", "method of the call to the URL in --resource, for the routes (default: GET)")
	flags.StringVar(&f.request.Tool, "tool", "", "the MCP tool that it calls there")
	flags.StringArrayVar(&f.mappings, "map", nil, "with -f, a --map of \"lanyard dev\"; may be repeated")
	flags.BoolVar(&f.ask, "ask", false, "also have the pod ask for a real token, in its proxy's container; it needs the right to create pods/exec")
	f.output.register(cmd, "text")
	f.register(cmd)
	cmd.MarkFlagsOneRequired("resource", "audience")
	cmd.MarkFlagsMutuallyExclusive("resource", "audience")
	for flag, others := range map[string][]string{
		"audience":           {"scope", "method", "tool", "after"},
		"subject-token-file": {"for", "for-profile"},
		"ask":                {"filename", "for", "audience", "after"},
	} {
		for _, other := range others {
			cmd.MarkFlagsMutuallyExclusive(flag, other)
		}
	}
	_ = cmd.RegisterFlagCompletionFunc("resource", f.complete(v1alpha1.GroupVersion.String(), v1alpha1.KindProtectedResource))
	_ = cmd.RegisterFlagCompletionFunc("client", f.complete(v1alpha1.GroupVersion.String(), v1alpha1.KindOAuthClient))
	return cmd
}

// looksLikeToken matches the start of a JWT, and of Lanyard's opaque tokens.
var looksLikeToken = regexp.MustCompile(`^(eyJ[\w-]+\.|ly[ahr]_)`)

// readRequest returns the request that the flags describe, but for who asks.
func (f *explainFlags) readRequest(cmd *cobra.Command) (r explain.Request, err error) {
	r = f.request
	hasToken := cmd.Flags().Changed("subject-token-file")
	switch {
	case r.Resource == "" && r.Audience == "":
		return r, errors.New("--resource is empty, and so is --audience")
	case looksLikeToken.MatchString(r.For.ID):
		return r, errors.New("--for takes a subject's name; give a token with --subject-token-file, which keeps it off the command line")
	case r.From != "" && r.For.ID == "":
		return r, errors.New("--from needs --for")
	case len(f.fromScopes) > 0 && r.From == "":
		return r, errors.New("--from-scope needs --from")
	case cmd.Flags().Changed("after") && (r.After < time.Second || (r.For.ID == "" && !hasToken)):
		return r, errors.New("--after must be 1s or more, and needs --for or --subject-token-file")
	case f.mappings != nil && f.paths == nil:
		return r, errors.New("--map needs -f")
	case f.tokenFile == "-" && slices.Contains(f.paths, "-"):
		return r, errors.New("only one of -f and --subject-token-file can be standard input")
	}
	if r.Scopes, err = oauth.ParseScopes(strings.Join(f.scopes, " ")); err != nil {
		return r, fmt.Errorf("--scope: %w", err)
	}
	if r.FromScopes, err = oauth.ParseScopes(strings.Join(f.fromScopes, " ")); err != nil {
		return r, fmt.Errorf("--from-scope: %w", err)
	}
	r.For.Profiles = profile.Of(f.profiles...)
	r.Method = strings.ToUpper(r.Method)
	return r, nil
}

func (f *explainFlags) run(cmd *cobra.Command, args []string) error {
	request, err := f.readRequest(cmd)
	if err != nil {
		return err
	}
	var subjectToken string
	if cmd.Flags().Changed("subject-token-file") {
		if subjectToken, err = readToken(cmd, f.tokenFile); err != nil {
			return err
		}
	}
	var s *snapshot.Snapshot
	if f.paths != nil {
		s, request, err = f.fromManifests(cmd, request, args[0])
	} else {
		s, request, err = f.fromCluster(cmd.Context(), request, args[0])
	}
	if err != nil {
		return err
	}
	if subjectToken != "" {
		request.Token = subjectTokenReader(s, subjectToken)
	}
	if f.ask {
		request.Ask = func(command podexec.Command) (podexec.Result, error) {
			command.Input = subjectToken
			return f.runInPod(cmd.Context(), command)
		}
	}
	e, err := explain.Explain(s, request)
	if err == nil {
		err = f.output.print(cmd, e, e.Text())
	}
	switch {
	case err != nil:
		return err
	case e.Result == explain.Failed:
		return exitFailed
	case e.Result == explain.Unknown:
		return exitUndecided
	}
	return nil
}

// withNamedClient returns the request of the client that an argument names. It returns false if that names a workload.
func withNamedClient(r explain.Request, namespace, arg string) (explain.Request, bool) {
	kind, name, _ := strings.Cut(arg, "/")
	kind, _, _ = strings.Cut(strings.ToLower(kind), ".")
	switch {
	case strings.Contains(arg, "://") || strings.HasPrefix(arg, resolve.RemoteClientPrefix):
		r.ClientID = arg
		if r.Resource != "" && !strings.Contains(r.Resource, "/") { // Such a client has no namespace of its own.
			r.Resource = namespace + "/" + r.Resource
		}
	case name != "" && (kind == "oauthclient" || kind == "oauthclients"):
		r.OAuthClient = resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: namespace, Name: name}
	default:
		return r, false
	}
	return r, true
}

// fromManifests reads the manifests, and adds to the request who asks.
func (f *explainFlags) fromManifests(cmd *cobra.Command, r explain.Request, arg string) (*snapshot.Snapshot, explain.Request, error) {
	s, err := f.readManifests(cmd)
	if err != nil {
		return nil, r, err
	}
	if err := applyMappings(s, f.mappings); err != nil {
		return nil, r, fmt.Errorf("--map: %w", err)
	}
	r.PodsIn = func(namespace string) ([]manifest.Object, error) { return s.WorkloadsIn(namespace), nil }
	r.ServicesIn = func(namespace string) ([]corev1.Service, error) { return s.DeclaredServices(namespace), nil }
	r, named := withNamedClient(r, cmp.Or(f.givenNamespace(), corev1.NamespaceDefault), arg)
	if !named {
		r.Workload, err = s.FindWorkload(f.givenNamespace(), arg)
	}
	return s, r, err
}

// applyMappings changes only the snapshot's catalog, so that no local URL gets into the YAML that explain prints.
func applyMappings(s *snapshot.Snapshot, mappings []string) error {
	if mappings == nil {
		return nil
	}
	var copies []manifest.Object
	for _, ref := range slices.Concat(s.Refs(v1alpha1.KindAuthorizationServer), s.Refs(v1alpha1.KindProtectedResource)) {
		copies = append(copies, manifest.Object{Value: s.Objects[ref].DeepCopyObject().(manifest.Value)})
	}
	for _, text := range mappings {
		mapping, err := dev.ParseMapping(text)
		if err != nil {
			return err
		}
		if err := mapping.Apply(copies); err != nil {
			return err
		}
	}
	for _, o := range copies {
		s.Catalog.Apply(o.Value)
	}
	return nil
}

// fromCluster reads the cluster, and adds to the request who asks.
func (f *explainFlags) fromCluster(ctx context.Context, r explain.Request, arg string) (*snapshot.Snapshot, explain.Request, error) {
	c, namespace, err := f.connect()
	if err != nil {
		return nil, r, err
	}
	pods := snapshot.NewPods(c)
	r.PodsIn = func(namespace string) ([]manifest.Object, error) { return pods.In(ctx, namespace) }
	r.ServicesIn = func(namespace string) ([]corev1.Service, error) { return snapshot.ListServices(ctx, c, namespace) }
	r, named := withNamedClient(r, namespace, arg)
	if named && f.ask {
		return nil, r, errors.New("--ask needs a pod or a workload")
	}
	if !named {
		if r.Workload, err = f.getWorkload(ctx, c, pods, namespace, arg); err != nil {
			return nil, r, err
		}
		r.NodeLacksDriver = explain.NodeLacksDriver(ctx, c, r.Workload)
		if r.Workload.Kind() != "Pod" {
			r.Replicas = func() ([]corev1.Pod, error) { return pods.Of(ctx, r.Workload) }
		}
	}
	s, err := snapshot.FromCluster(ctx, c, f.settings, explain.Namespaces(namespace, r.Resource)...)
	return s, r, err
}

// getWorkload returns what an argument names. For --ask, one of a workload's pods stands for it, and a running one if
// there is any.
func (f *explainFlags) getWorkload(ctx context.Context, c client.Client, all snapshot.Pods, namespace, arg string) (manifest.Object, error) {
	if f.ask {
		pods, err := all.Named(ctx, namespace, arg)
		if err != nil {
			return manifest.Object{}, err
		}
		running := slices.IndexFunc(pods, func(p corev1.Pod) bool { return p.Status.Phase == corev1.PodRunning && p.DeletionTimestamp == nil })
		arg = pods[max(0, running)].Name
	}
	return snapshot.GetWorkload(ctx, c, namespace, arg)
}

func (f *explainFlags) runInPod(ctx context.Context, command podexec.Command) (podexec.Result, error) {
	config, err := f.config()
	if err != nil {
		return podexec.Result{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, config.Timeout)
	defer cancel()
	return podexec.Run(ctx, config, command)
}
