package resolve

import (
	"slices"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/types"
)

// noGrowth refuses what would outrun the cost limit, since a tenant's condition runs in everybody's server. CEL
// charges for a call only after it, when a result of n times n bytes has been built. And it compares lists of lists
// for the price of the outer one, although a few steps can nest billions of elements.
type noGrowth struct{}

func (noGrowth) Name() string { return "lanyard.no_growth" }

func (noGrowth) Validate(_ *cel.Env, _ cel.ValidatorConfig, a *ast.AST, issues *cel.Issues) {
	element := func(e ast.Expr) {
		switch t := a.GetType(e.ID()); t.Kind() {
		case types.ListKind, types.MapKind, types.OpaqueKind:
		case types.DynKind, types.AnyKind, types.TypeParamKind:
			if e.Kind() == ast.IdentKind || e.Kind() == ast.SelectKind { // a claim, or part of one
				return
			}
		default:
			return
		}
		issues.ReportErrorAtID(e.ID(), "a list or map that is built here may hold only claims and single values, such as string(x)")
	}
	ast.PostOrderVisit(a.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		switch e.Kind() {
		case ast.CallKind:
			if name := e.AsCall().FunctionName(); slices.Contains([]string{"replace", "join", "format"}, name) {
				issues.ReportErrorAtID(e.ID(), "%s is not available", name)
			}
		case ast.ComprehensionKind:
			// These macros loop over an empty list, to give a name to any value.
			if over := e.AsComprehension().IterRange(); over.Kind() == ast.ListKind && over.AsList().Size() == 0 {
				issues.ReportErrorAtID(e.ID(), "optMap, optFlatMap and loops over [] are not available; use orValue")
			}
		case ast.StructKind:
			issues.ReportErrorAtID(e.ID(), "objects cannot be built here")
		case ast.ListKind:
			for _, item := range e.AsList().Elements() {
				element(item)
			}
		case ast.MapKind:
			for _, entry := range e.AsMap().Entries() {
				element(entry.AsMapEntry().Key())
				element(entry.AsMapEntry().Value())
			}
		}
	}))
}
