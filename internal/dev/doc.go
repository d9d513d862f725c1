// Package dev is Lanyard without a cluster. It judges manifests, and runs the real issuer, server and agent from them
// in one process, itself playing the API server, the operator and the kubelet.
package dev
