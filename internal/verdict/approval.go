package verdict

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/routing"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// Causes of a refusal on a route with approval.
var (
	ErrNotApproved      = errors.New("this call has not been made: it needs the approval of the person for whom it is made")
	ErrDenied           = errors.New("this call has not been made: the person has denied it; do not send it again")
	ErrTooManyApprovals = errors.New("this call has not been made")
	ErrCannotApprove    = errors.New("this call needs a person's approval, which cannot be asked for")
)

// What the caller must send once the person has decided. An SDK that answers a tool's questions by itself begins again
// at the first round, which would have the person approve the two rounds in turn without end, unless the outbound
// proxy resumes the call: see AskToStartOver.
const (
	repeatCall  = "the same call again"
	repeatFirst = "the same call again, which will go on with the input that the tool has been given"
	repeatRound = "this very request again, with its inputResponses and requestState. The tool has asked for input, " +
		"and each round needs its own approval. If you can only start the call over, do not: tell them that it cannot be completed"
)

// Unapproved is a call that lacks nothing but a person's approval.
type Unapproved struct {
	// details describe the call.
	details string
	// id is that of its JSON-RPC request, if it is one.
	id json.RawMessage
	// laterRound is set if it answers a tool's request for input.
	laterRound bool
}

// Ask has the server asked about the call, which uses up an approval. It returns nil if the call may pass this once,
// and otherwise the refusal.
func (u *Unapproved) Ask(ask func(details string) (approval.Answer, error)) *workload.Verdict {
	answer, err := ask(u.details)
	switch {
	case err == nil && answer.State == approval.Approved:
		return nil
	case err == nil && answer.State == approval.Denied:
		return refuseCall(u.id, oauth.Errorf(oauth.AccessDenied, "%w", ErrDenied).WithStatus(http.StatusForbidden), nil)
	case err == nil && answer.State == approval.Pending:
		repeat := repeatCall
		if u.laterRound {
			repeat = repeatRound
		}
		return refusePending(u.id, answer, repeat)
	case err == nil:
		return Fault(fmt.Errorf("an approval has the unknown state %.32q", answer.State))
	}
	switch refusal := oauth.AsError(err); refusal.Code {
	case approval.SlowDown:
		return refuseCall(u.id, oauth.Errorf(refusal.Code, "%w: %s", ErrTooManyApprovals, refusal.Description).WithStatus(http.StatusTooManyRequests), nil)
	case oauth.AccessDenied, approval.InvalidDetails:
		return refuseCall(u.id, cannotApprove(refusal.Description), nil)
	}
	return Fault(err)
}

// refusePending refuses a call that awaits a person's decision, and says what to send after that.
func refusePending(id json.RawMessage, answer approval.Answer, repeat string) *workload.Verdict {
	refusal := oauth.Errorf(approval.InteractionRequired,
		"%w. Ask them to open %s and decide, and then send %s", ErrNotApproved, answer.InteractionURI, repeat)
	return refuseCall(id, refusal.WithStatus(http.StatusForbidden), DescribeApproval(answer))
}

// AskToStartOver rewords the response to a later round that awaits approval, for a caller whose call will be resumed at
// that round. It returns nil for any other response.
func AskToStartOver(id json.RawMessage, response []byte) []byte {
	refusal := mcp.ToolErrorMeta[toolMeta](response).Refusal
	if refusal.Code != string(approval.InteractionRequired) || refusal.InteractionURI == "" {
		return nil
	}
	answer := approval.Answer{InteractionURI: refusal.InteractionURI, ExpiresIn: refusal.ExpiresIn, Interval: refusal.Interval}
	if reworded := refusePending(id, answer, repeatFirst).MCPResponse; reworded != "" {
		return []byte(reworded)
	}
	return nil
}

// DescribeApproval returns the server's answer as the socket gives it.
func DescribeApproval(a approval.Answer) *workload.Approval {
	return &workload.Approval{State: string(a.State), InteractionURI: a.InteractionURI, ExpiresIn: a.ExpiresIn, Interval: a.Interval}
}

// RefusalBody is what a caller is told of a refusal: an OAuth error, and while an approval is pending the members of a
// deferred response (Deferred Token Response, "Deferred Response").
type RefusalBody struct {
	Code           string `json:"error"`
	Description    string `json:"error_description,omitempty"`
	InteractionURI string `json:"interaction_uri,omitempty"`
	ExpiresIn      int64  `json:"expires_in,omitempty"`
	Interval       int64  `json:"interval,omitempty"`
}

// NewRefusalBody returns the body of a refusal. pending may be nil.
func NewRefusalBody(code, description string, pending *workload.Approval) RefusalBody {
	body := RefusalBody{Code: code, Description: description}
	if pending != nil {
		body.InteractionURI = pending.InteractionURI
		body.ExpiresIn = pending.ExpiresIn
		body.Interval = pending.Interval
	}
	return body
}

// toolMeta is the _meta of a tool call's result.
type toolMeta struct {
	Refusal RefusalBody `json:"lanyard.dev/approval"`
}

// refuseCall refuses a call on a route with approval. A tool call, which has an id, also gets a response of its own.
func refuseCall(id json.RawMessage, cause error, pending *workload.Approval) *workload.Verdict {
	refusal := Refused(verifier.Challenge{}.Refuse(cause))
	refusal.Approval = pending
	if id != nil {
		response, err := mcp.ToolError(id, refusal.Description, toolMeta{Refusal: NewRefusalBody(refusal.Code, refusal.Description, pending)})
		if err != nil {
			return Fault(err)
		}
		refusal.MCPResponse = string(response)
	}
	return refusal
}

func cannotApprove(why string) error {
	return oauth.Errorf(oauth.AccessDenied, "%w: %s", ErrCannotApprove, why).WithStatus(http.StatusForbidden)
}

// holdForApproval refuses a request that has all else that it needs. Only Unapproved.Ask can lift that refusal.
func (a *application) holdForApproval() {
	var id json.RawMessage
	// A client of the HTTP+SSE transport would ignore a result that did not come on its stream.
	if _, query, _ := strings.Cut(a.call.Request.Target(), "?"); a.need.Approval == routing.ApproveTool && !mcp.HasSession(query) {
		id = a.body.ID
	}
	call, err := a.describeCall()
	if err != nil {
		a.Refusal = refuseCall(id, err, nil)
		return
	}
	details, err := call.Encode()
	if err != nil {
		refusal := oauth.Errorf(oauth.InvalidRequest, "%w", err)
		if errors.Is(err, approval.ErrTooLarge) {
			refusal = refusal.WithStatus(http.StatusRequestEntityTooLarge)
		}
		a.Refusal = refuseCall(id, refusal, nil)
		return
	}
	a.refuse(oauth.Errorf(approval.InteractionRequired, "%w", ErrNotApproved).WithStatus(http.StatusForbidden))
	a.Unapproved = &Unapproved{details: details, id: id, laterRound: mcp.IsLaterRound(call.Extras)}
}

// describeCall returns the request as a person would see it, and refuses one that could do what they would not see.
func (a *application) describeCall() (approval.Call, error) {
	request := a.call.Request
	call := approval.Call{Resource: a.Accepted.Resource, Method: request.Method(), Target: request.Target()}
	switch {
	case a.call.Body == nil || request.Partial || request.Upgrades():
		return call, cannotApprove("the verifier cannot see all of it, as at a gateway or on a WebSocket")
	case request.OverridesMethod():
		return call, cannotApprove("it names a second method")
	case a.need.Approval == routing.ApproveTool && a.body.Batch:
		return call, cannotApprove("it is in a batch")
	}
	var err error
	if call.Headers, err = approval.HeadersOf(a.call.Header); err != nil {
		return call, oauth.Errorf(oauth.InvalidRequest, "%w", err)
	}
	if a.need.Approval == routing.ApproveTool {
		call.Tool = a.body.Calls[0].Tool
		call.Arguments = a.body.Calls[0].Arguments
		if call.Extras, err = mcp.Extras(a.data); err != nil {
			return call, oauth.Errorf(oauth.InvalidRequest, "%w", err)
		}
		return call, nil
	}
	if len(header.Values(a.call.Header, "Content-Encoding")) > 0 {
		return call, oauth.Errorf(oauth.InvalidRequest, "%w, with no Content-Encoding", approval.ErrNotText)
	}
	body, err := a.call.Body(approval.MaxSize)
	if err != nil { // The error could quote a malformed trailer.
		return call, oauth.Errorf(oauth.InvalidRequest, "the body could not be read to its end")
	}
	if routing.MayBeForm(call.Method, a.call.Header) && routing.CheckForm(a.call.Header, body) != nil {
		return call, cannotApprove("its form may name a second method")
	}
	call.ContentType = strings.Join(header.Values(a.call.Header, "Content-Type"), ", ")
	call.Body = string(body)
	return call, nil
}
