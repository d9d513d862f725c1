# Health checks for Argo CD, as a patch of its ConfigMap:
#   kubectl patch configmap argocd-cm --namespace argocd --patch-file config/argocd/health.yaml
data:
  resource.customizations.health.lanyard.dev_AuthorizationServer: &health |
    local status = obj.status or {}
    local health = {status = "Progressing", message = "The operator has not seen this generation yet."}
    if status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready = conditions.Ready
    if ready == nil then
      return health
    end
    health.message = ready.message
    if ready.status == "True" then
      health.status = "Healthy"
      health.message = (conditions.Warning or ready).message
    elseif conditions.Stalled ~= nil then
      health.status = "Degraded"
    end
    return health
  resource.customizations.health.lanyard.dev_ClientAttester: *health
  resource.customizations.health.lanyard.dev_InstanceIssuer: *health
  resource.customizations.health.lanyard.dev_InstanceRevocation: *health
  resource.customizations.health.lanyard.dev_OAuthClient: *health
  resource.customizations.health.lanyard.dev_ProtectedResource: *health
