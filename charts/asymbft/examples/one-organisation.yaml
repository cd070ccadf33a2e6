# Gamma's share of a cluster. The other organisations change only `install` and `existingSecret`.
# Add each member's authority with --set-file members.NAME.authority=NAME/authority.crt.
install: [gamma-1, gamma-2]

cluster:
  id: replace-this-with-random-characters
  commonAddresses: true
nodes: [alpha, beta, delta, gamma-1, gamma-2]
groups:
  gamma: [gamma-1, gamma-2]
trust:
  default: {may_fail: alpha or beta or delta or gamma}

members:
  dealer: {address: "dealer.example:7401"}
  alpha: {address: "alpha.example:7401"}
  beta: {address: "beta.example:7401"}
  delta: {address: "delta.example:7401"}
  gamma-1: {address: "one.gamma.example:7401", existingSecret: gamma-1-keys}
  gamma-2: {address: "two.gamma.example:7401", existingSecret: gamma-2-keys}

peerService:
  enabled: true
