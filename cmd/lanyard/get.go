package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/adminapi"
	"github.com/lanyard-oauth/lanyard/internal/cli/get"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

type getFlags struct {
	kubeFlags
	lanyardNamespaceFlag
	output outputFlag
	query  adminapi.Query
	devDir string
	// searched is the namespace to which the query is confined, if any.
	searched string
}

// listing is what -o json prints.
type listing[T any] struct {
	Items []T `json:"items"`
	// Gaps say why Items may be incomplete.
	Gaps []adminapi.Gap `json:"gaps"`
}

func newGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "get (instances | delegations)",
		GroupID: groupTools,
		Short:   "Show who holds what, by user, pod or client",
		Long: `Get asks every replica of every server for its consents and for the tokens that it has issued, and
leaves out what has ended. It prints no token. It needs the rights to list pods and to create
pods/portforward in Lanyard's namespace.

Servers keep the list of tokens in memory. It omits external servers' tokens and those of a replica that
was scaled away, and may have tokens that were ended at /revoke. The audit log is complete.

It exits 2 if it knows of a gap, as after a restart, and says why.`,
		Example: `  lanyard get delegations --subject corp:alice
  lanyard get instances -n agents`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("say what to get: instances or delegations") },
	}

	var instances getFlags
	cmd.AddCommand(instances.command(&cobra.Command{
		Use:     "instances [POD]",
		Aliases: []string{"instance"},
		Short:   "List the pods and other instances that hold tokens, and for whom",
		Example: `  lanyard get instances --subject corp:alice
  lanyard get instances deployment/planner -n agents
  lanyard get instances --client agents/planner -o json`,
	}))
	delegations := getFlags{query: adminapi.Query{Delegations: true}}
	cmd.AddCommand(delegations.command(&cobra.Command{
		Use:     "delegations [POD]",
		Aliases: []string{"delegation"},
		Short:   "List who acts for whom, at which resources, with which scopes and until when",
		Example: `  lanyard get delegations --subject corp:alice
  lanyard get delegations planner-7f9c -n agents
  lanyard get delegations --dev .lanyard`,
	}))
	return cmd
}

// command completes a subcommand of get.
func (f *getFlags) command(cmd *cobra.Command) *cobra.Command {
	cmd.Long = cmd.Short + `.

POD is a pod's name, a workload such as deployment/planner, or an instance's subject. Without it, -n
selects the clients of one namespace, and the default is all. The exit status is 2 if the answer may
be incomplete.`
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.ValidArgsFunction = f.complete("v1", "Pod")
	cmd.RunE = f.run
	flags := cmd.Flags()
	flags.Var(&onceFlag{value: &f.query.Subject}, "subject", "only what is held for this subject, such as the user corp:alice")
	flags.Var(&onceFlag{value: &f.query.Client}, "client", "only what this client holds: NAMESPACE/NAME, a name in the namespace, or a client ID")
	flags.StringVar(&f.devDir, "dev", "", "ask the lanyard dev that runs with this --dir, and no cluster")
	f.output.register(cmd, "text")
	f.lanyardNamespaceFlag.register(cmd)
	f.kubeFlags.register(cmd)
	_ = cmd.MarkFlagDirname("dev")
	_ = cmd.RegisterFlagCompletionFunc("client", f.complete(v1alpha1.GroupVersion.String(), v1alpha1.KindOAuthClient))
	return cmd
}

func (f *getFlags) run(cmd *cobra.Command, args []string) error {
	for _, name := range []string{"subject", "client", "dev"} {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s is empty", name)
		}
	}
	if err := f.completeQuery(cmd.Context(), args); err != nil {
		return err
	}
	report, err := f.ask(cmd)
	if err != nil {
		return err
	}

	if f.query.Delegations {
		err = f.output.print(cmd, listing[adminapi.Holding]{Items: report.Holdings, Gaps: report.Gaps}, get.DelegationsText(report.Holdings))
	} else {
		instances := report.Instances()
		err = f.output.print(cmd, listing[get.Instance]{Items: instances, Gaps: report.Gaps}, get.InstancesText(instances))
	}
	if len(report.Holdings) == 0 && f.output.format == "text" {
		f.explainEmpty(cmd)
	}
	if err != nil || len(report.Gaps) == 0 {
		return err
	}
	if f.output.format == "text" {
		cmd.PrintErr(get.GapsText(report.Gaps))
	}
	return exitUndecided
}

// explainEmpty says where a query that found nothing has looked.
func (f *getFlags) explainEmpty(cmd *cobra.Command) {
	if f.searched != "" {
		cmd.PrintErrln(terminal.Line(fmt.Sprintf("Only the namespace %s was searched. Give -n for another.", f.searched)))
	}
	for _, instance := range f.query.Instances {
		if strings.Contains(instance, ":") && !strings.HasPrefix(instance, "spiffe://") {
			warn(cmd, fmt.Sprintf("%s was taken as an instance. For what is held for a user, give --subject.", instance))
		}
	}
}

// completeQuery adds the namespace and the pods to the query.
func (f *getFlags) completeQuery(ctx context.Context, args []string) error {
	namespace, err := f.namespace()
	if err != nil {
		return err
	}
	if name := f.query.Client; name != "" && !strings.ContainsAny(name, "/:") && !strings.HasPrefix(name, resolve.RegisteredPrefix) {
		f.query.Client = namespace + "/" + name
		f.searched = namespace
	}
	if len(args) == 0 {
		f.query.Namespace = f.givenNamespace()
		f.searched = cmp.Or(f.query.Namespace, f.searched)
		return nil
	}
	if strings.Contains(args[0], ":") { // No pod's name has a colon.
		f.query.Instances = args
		return nil
	}

	f.searched = namespace

	// A pod is not looked up, since what it passed on can outlive it.
	name, err := snapshot.PodName(args[0])
	if err != nil {
		return err
	}
	if name != "" {
		f.query.Instances = []string{namespace + "/" + name}
		return nil
	}
	if f.devDir != "" {
		return errors.New("with --dev, name a pod, or select a workload's pods with --client")
	}
	c, _, err := f.connect()
	if err != nil {
		return err
	}
	pods, err := snapshot.NewPods(c).Named(ctx, namespace, args[0])
	for _, pod := range pods {
		f.query.Instances = append(f.query.Instances, namespace+"/"+pod.Name)
	}
	return err
}

func (f *getFlags) ask(cmd *cobra.Command) (get.Report, error) {
	if f.devDir != "" {
		info, err := dev.ReadInfo(f.devDir)
		if err != nil {
			return get.Report{}, err
		}
		report, err := get.Ask(cmd.Context(), get.SocketReplicas(info.Admin), f.query)
		if err == nil && len(report.Holdings) == 0 && f.query.Subject != "" {
			warnOfSubjects(cmd, nil, []string{f.query.Subject})
		}
		return report, err
	}

	config, err := f.config()
	if err != nil {
		return get.Report{}, err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), config.Timeout)
	defer cancel()
	c, _, err := f.connect()
	if err != nil {
		return get.Report{}, err
	}
	namespace, err := f.lanyardNamespace(ctx, c)
	if err != nil {
		return get.Report{}, err
	}
	replicas, err := get.ClusterReplicas(ctx, c, config, namespace)
	if err != nil {
		return get.Report{}, err
	}
	report, err := get.Ask(ctx, replicas, f.query)
	if err == nil && len(report.Holdings) == 0 && f.query.Subject != "" {
		warn(cmd, snapshot.SubjectWarning(ctx, c, f.query.Subject))
	}
	return report, err
}
