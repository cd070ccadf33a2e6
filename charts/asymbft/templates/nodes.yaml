{{- /* A StatefulSet per node, because the pods of one would all mount the same Secret. */}}
{{- include "asymbft.plan" $ }}
{{- range .plan.localNodes }}
{{- $node := list $ . }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "asymbft.metadata" (list $ (include "asymbft.name" $node) (include "asymbft.member" $node)) | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "asymbft.name" $node | quote }}
  {{- /* OrderedReady would wait for a broken pod to be ready before it applied the fix. */}}
  podManagementPolicy: Parallel
  {{- if include "asymbft.isRolledOut" $ }}
  {{- /* The hook in rollout.yaml replaces the pods. */}}
  updateStrategy: {type: OnDelete, rollingUpdate: null}
  minReadySeconds: {{ dig "settleSeconds" 15 ($.Values.rollout | default dict) | int }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "asymbft.member" $node | nindent 6 }}
  template:
    {{- $pod := include "asymbft.pod" $node | fromYaml }}
    {{- $_ := set $pod.metadata.labels "asymbft/revision" (include "asymbft.revision" $node) }}
    {{- toYaml $pod | nindent 4 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ $.Values.persistence.size }}}
{{- end }}
