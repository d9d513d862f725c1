package role

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent"
	"github.com/lanyard-oauth/lanyard/internal/agent/csi"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// nodeStateDir is on a tmpfs on every common distribution.
const nodeStateDir = "/run/lanyard"

// agentHeadroom keeps collections to one in about 500 calls.
const agentHeadroom = 12 << 20

type agentFlags struct {
	Flags
	agent     agent.Config
	driver    csi.Config
	tokenFile string
	sidecar   bool
	socket    string
	// audiences and client are the sidecar's volume attributes.
	audiences, client string
	files             names.TokenFiles
}

// Agent returns the command of that name.
func Agent() *cobra.Command {
	var f agentFlags
	command := &cobra.Command{
		Use:   "agent",
		Short: "Serve each pod of a node its socket",
		Long: `The node agent is a CSI driver that puts a socket in each pod. It holds the pods' keys and gets their tokens.
With --sidecar it serves only the pod that it runs in, whose OAuthClient then needs workload.ownKeys.`,
		Example: `  lanyard agent --node-name "$NODE_NAME" --issuer-url https://lanyard-issuer.lanyard-system.svc \
    --ca-file /etc/lanyard/ca/ca.crt --token-file /etc/lanyard/token/token`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := f.complete(command); err != nil {
				return err
			}
			return f.run(command.Context())
		},
	}
	flags := command.Flags()
	f.Register(flags)
	flags.StringVar(&f.agent.IssuerURL, "issuer-url", "", "URL of the issuer's Service")
	flags.StringVar(&f.agent.CAFile, "ca-file", "", "Lanyard's CA, from ConfigMap lanyard-ca")
	flags.StringVar(&f.tokenFile, "token-file", "", "projected token with the audience lanyard.dev/agent, or lanyard.dev/pod for a sidecar")
	flags.StringVar(&f.agent.StateDir, "state-dir", "", "directory on a tmpfs that keeps keys across a restart (default "+nodeStateDir+", or none for a sidecar)")
	flags.IntVar(&f.agent.MintRate, "mint-rate", agent.DefaultMintRate, "tokens and assertions that each pod may have minted in a second")
	flags.StringVar(&f.driver.NodeName, "node-name", "", "name of this node")
	flags.StringVar(&f.driver.KubeletDir, "kubelet-dir", "/var/lib/kubelet", "the kubelet's root directory")
	flags.BoolVar(&f.sidecar, "sidecar", false, "serve one pod from inside it, with no CSI driver")
	flags.StringVar(&f.socket, "socket", workload.DefaultSocket, "where a sidecar listens")
	flags.StringVar(&f.audiences, "audiences", "", "audiences of the OIDC tokens that a sidecar keeps in files, as in a volume's attributes")
	flags.StringVar(&f.client, "client", "", "name of the OAuthClient for --audiences, if several select the pod")
	command.MarkFlagsOneRequired("node-name", "sidecar")
	for _, nodeFlag := range []string{"node-name", "kubelet-dir"} {
		for _, sidecarFlag := range []string{"sidecar", "socket", "audiences", "client"} {
			command.MarkFlagsMutuallyExclusive(nodeFlag, sidecarFlag)
		}
	}
	for _, name := range []string{"issuer-url", "ca-file", "token-file"} {
		cobra.CheckErr(command.MarkFlagRequired(name))
	}
	return command
}

func (f *agentFlags) complete(command *cobra.Command) (err error) {
	if f.agent.MintRate < 1 {
		return errors.New("--mint-rate must be 1 or more")
	}
	f.agent.Log = f.Logger()
	if f.sidecar {
		if f.files, err = names.ParseTokenFiles(f.audiences, f.client); err != nil {
			return fmt.Errorf("--audiences: %w", err)
		}
		f.socket, err = filepath.Abs(f.socket)
		return err
	}
	if !command.Flags().Changed("state-dir") {
		f.agent.StateDir = nodeStateDir
	}
	f.driver.Log, f.driver.Version = f.agent.Log, Version()
	f.agent.AgentToken = agent.TokenFile(f.tokenFile)
	if _, err := f.agent.AgentToken(); err != nil {
		return fmt.Errorf("--token-file: %w", err)
	}
	return nil
}

func (f *agentFlags) run(ctx context.Context) error {
	if limit := f.FitMemory(f.agent.Log); !f.sidecar {
		defer KeepHeadroom(agentHeadroom, limit)()
	}
	stopTracing, err := telemetry.StartTracing(ctx, telemetry.Agent, Version(), f.agent.Log)
	if err != nil {
		return err
	}
	defer stopTracing()
	f.agent.Limiter = f.Limiter
	a, err := agent.New(f.agent)
	if err != nil {
		return err
	}
	defer a.Close()
	f.Collectors = append(f.Collectors, a.Collector())
	group, ctx := errgroup.WithContext(ctx)
	var ready func() error
	if f.sidecar {
		sidecar, err := agent.NewSidecar(a, f.socket, f.files, agent.TokenFile(f.tokenFile))
		if err != nil {
			return err
		}
		ready = sidecar.Ready
		f.inTenantPod = true
		group.Go(func() error { return sidecar.Run(ctx) })
	} else {
		driver, err := csi.New(a, f.driver)
		if err != nil {
			return err
		}
		ready = driver.Ready
		group.Go(func() error { return a.Run(ctx) })
		group.Go(func() error { return driver.Run(ctx) })
	}
	group.Go(func() error { return f.ServeHealth(ctx, f.agent.Log, ready) })
	return group.Wait()
}
