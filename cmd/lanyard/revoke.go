package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/cli/revoke"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// replacementsWarning is what to know when revoking a workload.
const replacementsWarning = "This covers the pods that the workload has now, and none that it makes later. " +
	"To stop those, scale it to 0, suspend it or delete its OAuthClient."

// errPodLookup says how a dry run can do without a cluster.
var errPodLookup = errors.New("with no cluster, as under lanyard dev, give the pod's subject in place of its name: lanyard whoami prints it")

type revokeFlags struct {
	kubeFlags
	lanyardNamespaceFlag
	output          outputFlag
	subjects        []string
	line, reason    string
	agent           string
	pick            int
	protect, dryRun bool
}

// revokeTarget is whom to revoke. One field is set.
type revokeTarget struct {
	subjects      []string
	pod, workload string
}

// revocationList is the JSON of several revocations, as kubectl reads it.
type revocationList struct {
	APIVersion string                         `json:"apiVersion"`
	Kind       string                         `json:"kind"`
	Items      []*v1alpha1.InstanceRevocation `json:"items"`
}

func newRevokeCommand() *cobra.Command {
	var f revokeFlags
	cmd := &cobra.Command{
		Use:     "revoke (POD | KIND/NAME | --subject SUBJECT... | --from-log LINE)",
		GroupID: groupTools,
		Short:   "End the tokens of a pod or another subject, and refuse it new ones",
		Long: `Revoke creates InstanceRevocations. POD covers every pod of that name, past and future, and a workload
such as deployment/planner covers the pods that it has now, so scale it to 0 as well. A pod's subject
covers that one pod, and needs no -n. Any other subject, such as a user's, is revoked among the clients
of the namespace -n. With --from-log, read the line first, since callers can write parts of it.

--agent revokes one named sub-agent of the pods as they are now, and leaves the pods at work. A pod can
take another name, so revoke the pod itself if you do not trust it.

--protect puts the revocation in Lanyard's own namespace, where no tenant can delete it and where it
holds among all clients. A pod is then named by its subject, so no later pod of its name is covered.`,
		Example: `  lanyard revoke planner-7f9c -n agents --reason "Followed injected instructions"
  lanyard revoke deployment/planner -n agents --protect
  lanyard revoke deployment/planner -n agents --agent researcher
  lanyard revoke --subject corp:alice --protect
  kubectl logs -n shop deployment/orders --tail 1 | lanyard revoke --from-log -
  lanyard revoke planner-7f9c -n agents --dry-run > revocations/planner.yaml`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: f.complete("v1", "Pod"),
		RunE:              f.run,
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.subjects, "subject", nil, "the exact sub to revoke; may be repeated")
	flags.Var(&onceFlag{value: &f.line}, "from-log", "a line of a log that names the subject, or - for standard input")
	flags.Var(&onceFlag{value: &f.agent}, "agent", "revoke only this named sub-agent of the pods")
	flags.IntVar(&f.pick, "pick", 0, "which subject, from 1, if the line names several")
	flags.StringVar(&f.reason, "reason", "", "a note for people")
	flags.BoolVar(&f.protect, "protect", false, "put the revocation in Lanyard's own namespace, where no tenant can delete it")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the objects and create nothing; a cluster is asked only to look up pods")
	f.output.register(cmd, "text", "yaml")
	f.lanyardNamespaceFlag.register(cmd)
	f.kubeFlags.register(cmd)
	return cmd
}

func (f *revokeFlags) run(cmd *cobra.Command, args []string) error {
	target, err := f.target(cmd, args)
	if err != nil {
		return err
	}
	var c client.Client
	if !f.dryRun || target.workload != "" || (f.namesPodsBySubject() && target.pod != "") {
		if c, _, err = f.connect(); err != nil {
			if f.dryRun {
				return fmt.Errorf("%w; %w", err, errPodLookup)
			}
			return err
		}
	}
	// These warnings come last, and also explain a refusal.
	defer warnOfSubjects(cmd, c, target.subjects)
	objects, err := f.objects(cmd.Context(), c, target)
	if err != nil {
		return err
	}

	switch {
	case f.dryRun:
		err = f.printObjects(cmd, target, objects)
	case f.output.format == "text":
		var text string
		text, err = f.create(cmd.Context(), c, objects)
		err = errors.Join(err, f.output.print(cmd, nil, text))
	default:
		if _, err = f.create(cmd.Context(), c, objects); err == nil {
			err = f.printObjects(cmd, target, objects)
		}
	}

	switch {
	case err != nil:
		return err
	case target.workload != "":
		warn(cmd, replacementsWarning)
	case target.pod != "" && !f.protect && f.givenNamespace() == "":
		warn(cmd, fmt.Sprintf("With no -n, this names the pod %s of the namespace %s, and of no other.", target.pod, objects[0].Namespace))
	}
	return nil
}

// warnOfSubjects warns of each subject that is probably nobody's. With a nil client, it asks no cluster.
func warnOfSubjects(cmd *cobra.Command, c client.Client, subjects []string) {
	for _, subject := range subjects {
		if c == nil {
			warn(cmd, check.FormWarning(subject))
		} else {
			warn(cmd, snapshot.SubjectWarning(cmd.Context(), c, subject))
		}
	}
}

// target reads whom to revoke from the arguments.
func (f *revokeFlags) target(cmd *cobra.Command, args []string) (target revokeTarget, err error) {
	onlyArgument := len(args) == 1 && len(f.subjects) == 0 && f.line == ""
	switch {
	case onlyArgument && strings.HasPrefix(args[0], "spiffe://"):
		target.subjects = args
	case onlyArgument && strings.ContainsAny(args[0], ":@"):
		err = fmt.Errorf("%q is not the name of a pod: to revoke a subject, give --subject %[1]q", args[0])
	case onlyArgument:
		if target.pod, err = snapshot.PodName(args[0]); target.pod == "" {
			target.workload = args[0]
		}
	case len(args) == 1 || (len(f.subjects) == 0) == (f.line == ""):
		err = errors.New("give exactly one of POD, --subject and --from-log")
	case f.line != "":
		var subject string
		subject, err = f.subjectInLog(cmd)
		target.subjects = []string{subject}
	default:
		target.subjects = slices.Compact(slices.Sorted(slices.Values(f.subjects)))
	}
	for _, subject := range target.subjects {
		err = cmp.Or(err, f.checkSubject(subject))
	}
	if err == nil && cmd.Flags().Changed("agent") && subagent.CheckName(f.agent) != nil {
		err = fmt.Errorf("--agent: %w", subagent.ErrName)
	}
	return target, err
}

// namesPodsBySubject reports whether a pod's name will not do, so that it must be looked up.
func (f *revokeFlags) namesPodsBySubject() bool { return f.protect || f.agent != "" }

// checkSubject refuses a subject that nobody can have, or that does not go with the flags.
func (f *revokeFlags) checkSubject(subject string) error {
	_, _, isPod := resolve.ParsePodSubject(subject)
	switch trimmed := strings.TrimSpace(subject); {
	case trimmed == "":
		return errors.New("the subject is empty")
	case trimmed != subject:
		return fmt.Errorf("no issuer can name the subject %q, which has spaces around it: did you mean %q?", subject, trimmed)
	case f.agent != "" && (!isPod || subagent.Unnamed(subject) != subject):
		return fmt.Errorf("--agent needs a pod, and %q is not the subject of one", subject)
	case f.protect && !isPod && f.givenNamespace() != "":
		return errors.New("with --protect the subject is revoked among all clients, and not only in one namespace: leave out -n")
	}
	return nil
}

// objects returns the revocations of a target. The client may be nil if no pod has to be looked up.
func (f *revokeFlags) objects(ctx context.Context, c client.Client, target revokeTarget) (objects []*v1alpha1.InstanceRevocation, err error) {
	namespace := f.givenNamespace()
	if namespace == "" && len(target.subjects) == 0 {
		if namespace, err = f.namespace(); err != nil {
			return nil, err
		}
	}
	var specs []v1alpha1.InstanceRevocationSpec
	switch {
	case len(target.subjects) > 0:
		for _, subject := range target.subjects {
			specs = append(specs, v1alpha1.InstanceRevocationSpec{Subject: subject})
		}
	case f.namesPodsBySubject():
		specs, err = revoke.PodsBySubject(ctx, c, namespace, cmp.Or(target.pod, target.workload))
	case target.workload != "":
		specs, err = revoke.PodsByName(ctx, c, namespace, target.workload)
	default:
		specs = append(specs, v1alpha1.InstanceRevocationSpec{PodName: v1alpha1.ObjectName(target.pod)})
	}
	if err == nil && f.protect {
		namespace, err = f.lanyardNamespace(ctx, c)
	}
	if err != nil {
		return nil, err
	}
	for _, spec := range specs {
		spec.Reason = f.reason
		spec.Subject = subagent.Subject(spec.Subject, f.agent)
		o, err := revoke.New(namespace, spec)
		if err != nil {
			return nil, err
		}
		objects = append(objects, o)
	}
	return objects, nil
}

// create creates as many of the objects as it can, and describes those.
func (f *revokeFlags) create(ctx context.Context, c client.Client, objects []*v1alpha1.InstanceRevocation) (string, error) {
	var out terminal.Text
	made := map[string][]string{} // The names in each namespace.
	var failures []error
	for _, o := range objects {
		created, err := revoke.Create(ctx, c, o, f.protect || f.givenNamespace() != "")
		whom := cmp.Or(o.Spec.Subject, "the pod "+o.Namespace+"/"+string(o.Spec.PodName))
		switch {
		case err != nil:
			failures = append(failures, fmt.Errorf("%s is not revoked: %w", whom, err))
			continue
		case created:
			out.Linef("Revoked %s.", whom)
		default:
			out.Linef("Already revoked: %s.", whom)
		}
		made[o.Namespace] = append(made[o.Namespace], o.Name)
	}
	if len(objects) == 1 && len(made) == 1 {
		if caveat := revoke.Caveat(ctx, c, objects[0]); caveat != "" {
			out.Linef("%s", caveat)
		}
	}
	for _, namespace := range slices.Sorted(maps.Keys(made)) {
		out.Linef("To lift it: kubectl delete instancerevocation %s -n %s", strings.Join(made[namespace], " "), namespace)
	}
	return out.String(), errors.Join(failures...)
}

// printObjects prints YAML documents, or JSON. That is a List for a workload, however many pods it has.
func (f *revokeFlags) printObjects(cmd *cobra.Command, target revokeTarget, objects []*v1alpha1.InstanceRevocation) error {
	var documents []string
	for _, o := range objects {
		text, err := terminal.YAML(o)
		if err != nil {
			return err
		}
		documents = append(documents, "---\n"+text) // Each has its marker, so that outputs can be appended to one file.
	}
	text := strings.Join(documents, "")
	if len(objects) == 1 && target.workload == "" {
		return f.output.print(cmd, objects[0], text)
	}
	return f.output.print(cmd, revocationList{APIVersion: "v1", Kind: "List", Items: objects}, text)
}

func (f *revokeFlags) subjectInLog(cmd *cobra.Command) (_ string, err error) {
	if f.line == "-" {
		if f.line, err = readInput(cmd); err != nil {
			return "", err
		}
	}
	subjects, err := revoke.Subjects(f.line)
	switch {
	case err != nil:
		return "", err
	case f.pick == 0 && len(subjects) == 1:
		return subjects[0], nil
	case f.pick >= 1 && f.pick <= len(subjects):
		return subjects[f.pick-1], nil
	}
	var out terminal.Text
	for i, subject := range subjects {
		out.Linef("  %d  %s", i+1, subject)
	}
	cmd.PrintErr(out.String())
	return "", errors.New("nothing was revoked: choose one of these subjects with --pick")
}
