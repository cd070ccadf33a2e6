# Everything that is off by default, and a value for most of the rest.
imagePullSecrets: [{name: registry}]
cluster: {coin: always}
clients:
  permissions:
    client: {read: true, propose: [default, open/]}
    release-bot: {propose: [releases], submit: true}
    operator: {read: true, operate: true}
settings:
  topics: [default, votes, releases]
  log_retention_entries: 10000000
  max_streams: 512
  self_approvals_per_hour: 0
persistence: {size: 100Gi, storageClass: fast}
pods:
  spread: DoNotSchedule
  annotations: {team: ledger}
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{key: dedicated, operator: Exists}]
  priorityClassName: high
  env: [{name: OTEL_BSP_SCHEDULE_DELAY, value: "500"}]
peerService: {enabled: true}
networkPolicy:
  enabled: true
  monitoring: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
logging: {filter: "info,asymbft_node=debug"}
jaeger: {enabled: true}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
alerts: {enabled: true, labels: {release: prometheus}}
dashboard: {enabled: true}
