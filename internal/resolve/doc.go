// Package resolve turns custom resources into client documents and policy. It does no I/O. The operator, the issuer
// and the server each feed a Catalog of their own, so that status and behaviour agree, and so that tokens flow and
// trust can be withdrawn while the operator is down.
//
// Objects must carry the defaults of their CRDs. Resolved values are never changed once a Catalog has returned them.
package resolve
