package dev

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/agent"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
)

// Info is what dev.json holds, for other programs to read. A member is only ever added.
type Info struct {
	// AuthorizationServer is the issuer identifier of the default server.
	AuthorizationServer string `json:"authorization_server"`
	// IdentityURL is the base of the URLs at which clients' documents and keys are published.
	IdentityURL string `json:"identity_url"`
	// CA is the path of the certificate that the servers and the issuer are trusted by.
	CA string `json:"ca"`
	// Clients holds the ID of each OAuthClient, by "namespace/name".
	Clients map[string]string `json:"clients"`
	// ClientDocuments holds the status.document of each OAuthClient that is Ready, by "namespace/name".
	ClientDocuments map[string]clientmeta.Document `json:"client_documents"`
	// ClientJWKS holds the status.jwks of each OAuthClient whose keys Lanyard keeps, by "namespace/name".
	ClientJWKS map[string]json.RawMessage `json:"client_jwks"`
	// Sockets holds the path of each pod's socket, by "namespace/name".
	Sockets map[string]string `json:"sockets"`
	// Admin holds the path of the socket at which "lanyard get" asks each server, by the server's name.
	Admin map[string]string `json:"admin"`
	// StandIns holds the trusted issuers whose ID tokens "lanyard dev id-token" makes, by name.
	StandIns map[string]StandIn `json:"stand_ins,omitempty"`
}

// ReadInfo reads the dev.json of an Env that serves from dir.
func ReadInfo(dir string) (info Info, err error) {
	data, err := os.ReadFile(filepath.Join(dir, infoFile))
	if errors.Is(err, fs.ErrNotExist) {
		return info, fmt.Errorf("no lanyard dev is running with the directory %s", dir)
	}
	if err == nil {
		err = json.Unmarshal(data, &info)
	}
	return info, err
}

// Report describes one state of an Env. It is never changed.
type Report struct {
	Info
	// Servers holds the issuer identifier of each AuthorizationServer, by name.
	Servers  map[string]string
	Verdicts []check.Verdict
	// Notes say what was supplied and overridden.
	Notes []string
}

// announce publishes the sockets as a kubelet would, and then writes the report and dev.json.
func (e *Env) announce() error {
	p := e.current
	r := Report{
		Info:    Info{CA: filepath.Join(e.config.Dir, names.CAFile), Clients: map[string]string{}, Sockets: map[string]string{}},
		Servers: map[string]string{}, Verdicts: check.Verdicts(e.catalog.View(), p.objects),
	}
	if err := e.publishSockets(); err != nil {
		return err
	}
	for _, pod := range p.pods {
		r.Sockets[pod.key()] = pod.socket
	}
	r.IdentityURL = e.catalog.Settings().IdentityURL
	r.StandIns = p.standIns
	r.Admin = map[string]string{}
	for name, s := range e.servers {
		r.Admin[name] = s.admin.Addr().String()
	}
	r.ClientDocuments = map[string]clientmeta.Document{}
	r.ClientJWKS = map[string]json.RawMessage{}
	var supplied []string
	for _, o := range p.objects {
		if o.Supplied() {
			supplied = append(supplied, o.String())
		}
		switch v := o.Value.(type) {
		case *v1alpha1.AuthorizationServer:
			r.Servers[v.Name] = string(v.Spec.Issuer)
		case *v1alpha1.OAuthClient:
			r.addClient(e.catalog.View(), v)
		}
	}
	if len(supplied) > 0 {
		r.Notes = []string{"supplying " + strings.Join(supplied, ", ")}
	}
	r.Notes, r.AuthorizationServer = append(r.Notes, p.notes...), r.Servers[v1alpha1.DefaultName]
	r.Notes = append(r.Notes, e.waitForTokens()...)
	e.report = r
	return writeJSON(filepath.Join(e.config.Dir, infoFile), r.Info)
}

// addClient adds what the operator would write in a client's status.
func (i *Info) addClient(view *catalog.View, o *v1alpha1.OAuthClient) {
	key := o.Namespace + "/" + o.Name
	i.Clients[key] = view.Settings().ClientID(o.Namespace, o.Name)
	if client := view.Client(o.Namespace, o.Name); client != nil {
		i.Clients[key] = client.ID // An external server may know it by another.
		i.ClientDocuments[key] = client.Document
	}
	if o.Status.JWKS != "" {
		i.ClientJWKS[key] = json.RawMessage(o.Status.JWKS)
	}
}

func (e *Env) publishSockets() error {
	wanted := map[agent.Volume]bool{}
	for _, p := range e.current.pods {
		wanted[agent.Volume{PodUID: p.UID, Socket: p.socket}] = true
	}
	var errs []error
	for _, v := range e.agent.Volumes() {
		if !wanted[v] {
			errs = append(errs, e.agent.Unpublish(v.Socket))
			removeSocket(e.sockets, v.Socket)
		}
	}
	for _, p := range e.current.pods {
		token := e.cluster.token(p.UID, names.PodAudience)
		errs = append(errs, e.agent.Publish(agent.Volume{PodUID: p.UID, Socket: p.socket, PodToken: token, TokenFiles: &p.files}))
	}
	return errors.Join(errs...)
}

// waitForTokens waits for the pods' token files as a kubelet would, and returns a note for each pod that lacks one.
func (e *Env) waitForTokens() (notes []string) {
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
	defer cancel()
	for _, p := range e.current.pods {
		if err := e.agent.WaitForTokens(ctx, p.socket); err != nil {
			notes = append(notes, "Pod "+p.key()+": "+err.Error())
		}
	}
	return notes
}

func (e *Env) removeInfo() error {
	if err := os.Remove(filepath.Join(e.config.Dir, infoFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
