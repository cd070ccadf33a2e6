{{- include "asymbft.plan" $ -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "asymbft.metadata" (list $ (include "asymbft.fullname" $) "") | nindent 2 }}
  annotations: {{ toJson .plan.stamps }}
data:
  {{- include "asymbft.config" $ | nindent 2 }}
