# OpenShift gives each namespace its own range of user and group ids, and refuses pods that name others.
securityContext:
  pod:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
