package telemetry

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

const (
	endpointVariable = "OTEL_EXPORTER_OTLP_ENDPOINT"
	parentHeader     = "Traceparent"
	// flushTimeout is short because the next agent cannot start until this one has gone.
	flushTimeout = 500 * time.Millisecond
)

// Inherited are the variables that the operator passes on to the servers. None of them can hold a secret.
var Inherited = []string{endpointVariable, "OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG"}

// tracer is nil while tracing is off, which then costs a request nothing.
var tracer atomic.Pointer[struct{ trace.Tracer }]

// StartTracing exports the process's spans by OTLP over gRPC until stop, if OTEL_EXPORTER_OTLP_ENDPOINT is set. A
// collector that is down or slow loses spans and delays no request.
func StartTracing(ctx context.Context, role Role, version string, log *slog.Logger) (stop func(), err error) {
	endpoint := os.Getenv(endpointVariable)
	if endpoint == "" {
		return func() {}, nil
	}
	// The library would fall back to localhost without a word.
	if u, err := url.Parse(endpoint); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("%s must be an http or https URL, such as http://collector.monitoring.svc:4317", endpointVariable)
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("cannot export traces", "error", err) }))
	exporter, err := otlptracegrpc.New(ctx)
	if err != nil {
		return nil, fmt.Errorf("starting to trace: %w", err)
	}
	host, _ := os.Hostname()
	service, err := resource.Merge(resource.NewSchemaless(
		attribute.String("service.name", "lanyard-"+string(role)), attribute.String("service.version", version), attribute.String("service.instance.id", host),
	), resource.Environment())
	if err != nil {
		return nil, fmt.Errorf("starting to trace: %w", err)
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(service))
	tracer.Store(&struct{ trace.Tracer }{provider.Tracer("lanyard")})
	return func() {
		tracer.Store(nil)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			log.Warn("the last traces were not exported", "error", err)
		}
	}, nil
}

// continued returns a request's context within its caller's trace. tracestate is the caller's text, and is left out.
func continued(r *http.Request) context.Context {
	return propagation.TraceContext{}.Extract(r.Context(), propagation.HeaderCarrier{parentHeader: r.Header[parentHeader]})
}

func propagate(ctx context.Context, header http.Header) {
	propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(header))
}

func endSpan(span trace.Span, status int, outcome string) {
	span.SetAttributes(attribute.Int("http.response.status_code", status), attribute.String("lanyard.outcome", outcome))
	if status >= http.StatusInternalServerError {
		span.SetStatus(codes.Error, outcome)
	}
	span.End()
}

// Cause is the request that some longer-lived work was begun for. The zero value is none.
type Cause struct{ span trace.SpanContext }

// CauseOf returns the request of ctx.
func CauseOf(ctx context.Context) Cause { return Cause{trace.SpanContextFromContext(ctx)} }

// In puts the work of ctx in the request's trace, without tying it to the request's life.
func (c Cause) In(ctx context.Context) context.Context {
	if !c.span.IsValid() {
		return ctx
	}
	return trace.ContextWithSpanContext(ctx, c.span)
}
