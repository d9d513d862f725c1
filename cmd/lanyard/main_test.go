package main

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, kubetest.InformerLeak()) }
