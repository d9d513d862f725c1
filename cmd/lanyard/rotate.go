package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/lanyard-oauth/lanyard/internal/rotate"
)

func init() { commands = append(commands, newRotateCommand) }

func newRotateCommand() *cobra.Command {
	var (
		namespace   string
		compromised bool
		timeout     time.Duration
		overrides   clientcmd.ConfigOverrides
	)
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	cmd := &cobra.Command{
		Use:   "rotate (ca | keys KIND/NAME | certificate issuer | certificate authorizationserver/NAME)",
		Short: "Replace signing keys, the CA or a serving certificate now",
		Long: `Asks the operator for a rotation, and waits until it has begun. No request fails, unless
--compromised withdraws the old key at once. It needs the rights to get and patch Secrets in
Lanyard's namespace.`,
		Example: `  lanyard rotate keys instanceissuer/default
  lanyard rotate keys oauthclient/shop/checkout --compromised
  lanyard rotate certificate authorizationserver/default
  lanyard rotate ca`,
		GroupID: groupTools,
		RunE: func(cmd *cobra.Command, args []string) error {
			request, err := rotate.Parse(args, compromised)
			if err != nil {
				return err
			}
			if timeout <= 0 {
				return errors.New("--timeout must be more than 0")
			}
			config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, &overrides).ClientConfig()
			if err != nil {
				return fmt.Errorf("finding the API server: %w", err)
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
			defer cancel()
			if err := request.Do(ctx, config, namespace); err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), request.Outcome)
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&compromised, "compromised", false, "withdraw the old key at once; what it signed fails")
	flags.StringVar(&namespace, "namespace", "lanyard-system", "Lanyard's own namespace")
	flags.StringVar(&rules.ExplicitPath, "kubeconfig", "", "path of a kubeconfig; the default is $KUBECONFIG or ~/.kube/config")
	flags.StringVar(&overrides.CurrentContext, "context", "", "context of the kubeconfig; the default is its current one")
	flags.DurationVar(&timeout, "timeout", time.Minute, "how long to wait for the operator")
	return cmd
}
