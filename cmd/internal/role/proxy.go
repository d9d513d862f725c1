package role

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/inbound"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

// maxWaitingCalls leaves half of the outbound proxy's places to calls whose tokens are cached, while a server is away.
const maxWaitingCalls = 512

// proxyHeadroom keeps collections to one in about 1,000 calls.
const proxyHeadroom = 8 << 20

type proxyFlags struct {
	Flags
	socket, caFile string
	drain          time.Duration

	outbound, client, writeCA, keepCA string

	inbound, upstream, authorizer, resource, tlsDir string
	public, required                                []string

	drainSocket string
	drainDelay  time.Duration

	app appFlags

	accessLog access.Level
}

// Proxy returns the command of that name.
func Proxy() *cobra.Command {
	var f proxyFlags
	cmd := &cobra.Command{
		Use:   "proxy",
		Short: "Do OAuth for a program that knows none, as its sidecar",
		Long: `Outbound, the proxy is the app's HTTP_PROXY. It adds the pod's token and a proof to each request for a
declared resource, acting for the token in Lanyard-Subject-Token if there is one, and passes other traffic untouched.
Lanyard-Scope asks for fewer scopes, and Lanyard-Agent acts as a named sub-agent.

Inbound, it stands before the app. It verifies each request, and says who sent it in the headers Lanyard-Subject,
Lanyard-Actors, Lanyard-Client, Lanyard-Scope and Lanyard-Subject-Token. One process can do both.`,
		Example: `  lanyard proxy --outbound 127.0.0.1:14001
  lanyard proxy --inbound :8080 --upstream http://127.0.0.1:8081 --public-path /healthz --require 'POST /orders=orders.write'
  lanyard proxy --inbound 127.0.0.1:14003 --authorizer nginx`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for direction, flags := range map[string][]string{
				"outbound": {"client", "write-ca", "keep-ca"}, "inbound": {"upstream", "authorizer", "resource", "tls-dir", "public-path", "require", "drain-socket", "drain-delay"},
			} {
				for _, name := range flags {
					if cmd.Flags().Changed(name) && cmd.Flag(direction).Value.String() == "" {
						return fmt.Errorf("--%s needs --%s", name, direction)
					}
				}
			}
			if !cmd.Flags().Changed("drain-delay") {
				f.drainDelay = min(f.drainDelay, f.drain)
			}
			return f.run(cmd.Context())
		},
	}
	flags := cmd.Flags()
	f.Register(flags)
	f.app.register(flags)
	f.healthAddress, flags.Lookup("health-address").DefValue = "", "" // The pod's ports are the app's.
	flags.StringVar(&f.socket, "socket", "", "path of the pod's socket; the default is $"+workload.SocketEnv+", or "+workload.DefaultSocket)
	flags.StringVar(&f.caFile, "ca-file", "", "authorities to trust beside the system's; the default is "+names.CAFile+" beside the socket")
	flags.DurationVar(&f.drain, "drain", 10*time.Second, "for how long each direction's open requests may go on when the proxy stops")
	flags.TextVar(&f.accessLog, "access-log", access.Refusals, "which calls to log: none, refusals (with those that Audit mode lets pass, at a limited rate) or all")
	flags.StringVar(&f.outbound, "outbound", "", "loopback address on which to be the app's HTTP_PROXY")
	flags.StringVar(&f.client, "client", "", "OAuthClient for every call; the default is the pod's one client at each API's server")
	flags.StringVar(&f.writeCA, "write-ca", "", "file in which to write the authorities for the app to trust; with it, the proxy also serves https URLs of declared resources")
	flags.StringVar(&f.keepCA, "keep-ca", "", "file in which the CA of --write-ca and its key outlast a restart of the proxy; put it in memory that only the proxy mounts")
	flags.StringVar(&f.inbound, "inbound", "", "address on which to verify requests")
	flags.StringVar(&f.upstream, "upstream", "", "URL of the app, which gets the requests that pass")
	flags.StringVar(&f.authorizer, "authorizer", "", "in place of --upstream, answer the questions of a gateway: nginx, traefik or envoy")
	flags.StringVar(&f.resource, "resource", "", "identifier of the only resource to verify for; the default is all that the pod serves")
	flags.StringVar(&f.tlsDir, "tls-dir", "", "directory with the tls.crt and tls.key with which to serve --inbound by TLS alone; Lanyard's callers still get the pod's certificate")
	flags.StringArrayVar(&f.public, "public-path", nil, "'[METHOD ]PATH' at and below which no token is needed; may be repeated")
	flags.StringArrayVar(&f.required, "require", nil, "'[METHOD ]PATH=SCOPE...' that a token must have at and below PATH; may be repeated")
	flags.StringVar(&f.drainSocket, "drain-socket", "", "name of an abstract Unix socket at which 'lanyard proxy drain' stops --inbound")
	flags.DurationVar(&f.drainDelay, "drain-delay", EndpointLag, "for how long --inbound still accepts once it is told to stop; unless set, no longer than --drain")
	_ = cmd.RegisterFlagCompletionFunc("authorizer", cobra.FixedCompletions(
		[]string{string(inbound.Nginx), string(inbound.Traefik), string(inbound.Envoy)}, cobra.ShellCompDirectiveNoFileComp))
	cmd.AddCommand(proxyDrain())
	return cmd
}

// proxyDrain returns the command that a native sidecar runs as its preStop hook.
func proxyDrain() *cobra.Command {
	return &cobra.Command{
		Use:   "drain NAME",
		Short: "Move the callers of this pod's proxy to other pods",
		Long: `Tells the proxy that has --drain-socket=NAME to stop its inbound side, as SIGTERM would. Its outbound side goes on.

Run it as the preStop hook of a native sidecar, which gets SIGTERM only after the app has exited.
In a pod with hostNetwork, the whole node can reach that socket.`,
		Example: "  lanyard proxy drain lanyard",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return proxy.RequestDrain(cmd.Context(), args[0])
		},
	}
}

func (f *proxyFlags) check() error {
	switch {
	case f.outbound == "" && f.inbound == "":
		return errors.New("give --outbound, --inbound or both")
	case f.inbound != "" && (f.upstream == "") == (f.authorizer == ""):
		return errors.New("--inbound needs one of --upstream and --authorizer")
	case f.keepCA != "" && (f.writeCA == "" || f.writeCA == f.keepCA):
		return errors.New("--keep-ca needs --write-ca, with another file")
	case f.drain < 0:
		return errors.New("--drain cannot be negative")
	case f.drainDelay < 0:
		return errors.New("--drain-delay cannot be negative")
	case f.caFile != "":
		bundle, err := os.ReadFile(f.caFile)
		if err == nil {
			_, err = pki.Pool(bundle)
		}
		if err != nil {
			return fmt.Errorf("--ca-file: %w", err)
		}
	}
	return nil
}

func (f *proxyFlags) run(ctx context.Context) error {
	if err := f.check(); err != nil {
		return err
	}
	if err := adoptAppProxy(); err != nil {
		return err
	}
	log := f.Logger()
	memory := f.FitMemory(log)
	defer KeepHeadroom(min(proxyHeadroom, memory/10), memory)()
	f.socket = cmp.Or(f.socket, os.Getenv(workload.SocketEnv), workload.DefaultSocket)
	f.caFile = cmp.Or(f.caFile, filepath.Join(filepath.Dir(f.socket), names.CAFile))

	recorder := access.New(f.accessLog, os.Stderr)
	defer recorder.Close()

	var outboundListener, inboundListener, drainRequests net.Listener
	var outboundAddress net.Addr
	var inboundServer proxy.Server
	var verifier *resourceserver.Verifier
	var authority *outbound.Authority
	asked := workload.New(workload.Options{Socket: f.socket, Patience: -1})
	defer asked.Close()
	readiness, app, err := f.newReadiness(asked, log)
	if err != nil {
		return err
	}
	if err := f.addMetrics(recorder, log); err != nil {
		return err
	}
	if f.outbound != "" {
		if outboundListener, err = outbound.Listen(ctx, f.outbound); err != nil {
			return fmt.Errorf("--outbound: %w", err)
		}
		defer outboundListener.Close()
		outboundAddress = outboundListener.Addr()
	}
	if f.writeCA != "" {
		if authority, err = outbound.NewAuthority(f.writeCA, f.keepCA, log); err != nil {
			return fmt.Errorf("--write-ca: %w", err)
		}
	}
	if f.drainSocket != "" {
		if drainRequests, err = proxy.ListenForDrain(ctx, f.drainSocket); err != nil {
			return fmt.Errorf("--drain-socket: %w", err)
		}
		defer drainRequests.Close()
	}
	if f.inbound != "" {
		verifier = resourceserver.New(resourceserver.Options{Socket: f.socket, Resource: f.resource, Log: log})
		defer verifier.Close()
		if inboundServer, err = f.inboundServer(verifier, outboundAddress, log); err != nil {
			return err
		}
		direction := access.Inbound
		if f.authorizer != "" {
			direction = access.Authorizer
		}
		inboundServer.Handler = recorder.Handler(direction, inboundServer.Handler)
		if inboundListener, err = Listen(ctx, f.inbound); err != nil {
			return fmt.Errorf("--inbound: %w", err)
		}
		if app != nil {
			inboundListener = app.Guard(ctx, inboundListener)
		}
	}

	// Inbound stops first, since the app may need outbound to finish the requests that it has taken.
	group, ctx := errgroup.WithContext(ctx)
	afterInbound, stopOutbound := context.WithCancel(context.WithoutCancel(ctx))
	defer stopOutbound()
	serving, stopInbound := context.WithCancel(ctx)
	defer stopInbound()
	group.Go(func() error {
		defer stopOutbound()
		if inboundListener != nil {
			log.InfoContext(ctx, "serving inbound", "address", inboundListener.Addr().String(), "version", Version())
			if err := inboundServer.Serve(serving, inboundListener); err != nil {
				return err
			}
		}
		<-ctx.Done() // After a request to drain, the app runs on and may still call out.
		return nil
	})
	if drainRequests != nil {
		group.Go(func() error {
			return proxy.ServeDrain(afterInbound, drainRequests, func() {
				log.InfoContext(ctx, "draining inbound on request")
				stopInbound()
			})
		})
	}
	if outboundListener != nil {
		handler := outbound.New(outbound.Config{
			Socket: workload.New(workload.Options{Socket: f.socket, MaxWaiting: maxWaitingCalls}),
			Client: f.client, CAFile: f.caFile, Address: outboundAddress, Log: log,
			Authority: authority, Egress: http.ProxyFromEnvironment,
		})
		defer handler.Close()
		log.InfoContext(ctx, "serving outbound", "address", outboundAddress.String(), "version", Version())
		group.Go(func() error {
			server := proxy.Server{Handler: recorder.Handler(access.Outbound, handler), Drain: f.drain, Limiter: f.Limiter, Log: log}
			return server.Serve(afterInbound, outboundListener)
		})
	}
	ready := func() error {
		if serving.Err() != nil {
			return errors.New("the proxy is draining")
		}
		if verifier != nil {
			if err := verifier.Ready(ctx); err != nil {
				return err
			}
		}
		return readiness.Check(ctx)
	}
	group.Go(func() error { return f.ServeHealth(afterInbound, log, ready) })
	return group.Wait()
}

func (f *proxyFlags) inboundServer(verifier *resourceserver.Verifier, outboundAddress net.Addr, log *slog.Logger) (proxy.Server, error) {
	server := proxy.Server{Delay: f.drainDelay, Drain: f.drain, Unready: verifier.Unready, Limiter: f.Limiter, Log: log}
	rules, err := inbound.ParseRules(f.public, f.required)
	if err != nil {
		return server, err
	}
	if f.tlsDir != "" {
		if server.TLS, err = pki.ServerConfig(f.tlsDir); err != nil {
			return server, fmt.Errorf("--tls-dir: %w", err)
		}
		server.TLS.ClientAuth = tls.RequestClientCert // A token may be bound to it (RFC 8705, section 3).
	}
	switch {
	case f.authorizer != "": // Only the gateway connects to it.
	case server.TLS != nil:
		server.TLS = verifier.TLSConfig(server.TLS)
	default:
		server.OptionalTLS = verifier.Listener
	}
	gate := inbound.Gate{Rules: rules, Verifier: verifier}
	if f.authorizer != "" {
		server.Handler, err = inbound.NewAuthorizer(gate, inbound.Gateway(f.authorizer), log)
	} else {
		server.Handler, err = inbound.New(inbound.Config{
			Gate: gate, Upstream: f.upstream, CAFile: f.caFile, Outbound: outboundAddress, Injected: f.app.podAddresses != nil, Log: log,
		})
	}
	return server, err
}
