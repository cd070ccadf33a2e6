{{/*
Whether the hook replaces the nodes' pods. An install leaves that to Kubernetes, because
`helm install --wait` does not wait for a StatefulSet whose pods are replaced by others.
*/}}
{{- define "asymbft.isRolledOut" -}}
{{- $mode := (.Values.rollout).mode | default "upgrades" }}
{{- if or (eq $mode "always") (and (eq $mode "upgrades") .Release.IsUpgrade) }}true{{ end }}
{{- end }}

{{/* Changes whenever the pod of (list $ NODE) does. */}}
{{- define "asymbft.revision" -}}
{{- include "asymbft.pod" . | fromYaml | toJson | sha256sum | trunc 16 }}
{{- end }}

{{/*
A pod that runs kubectl once per step, and an account that lasts as long as it does. Takes
(list $ NAME EVENTS RULES STEPS), where a step is a container's name and then kubectl's arguments.
*/}}
{{- define "asymbft.hook" -}}
{{- $ := first . }}
{{- $name := printf "%s.%s" (include "asymbft.fullname" $) (index . 1) }}
{{- $metadata := include "asymbft.metadata" (list $ $name (include "asymbft.component" (list $ "rollout"))) | fromYaml }}
{{- $hook := dict "helm.sh/hook" (index . 2) "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $_ := set $metadata "annotations" $hook }}
{{- $common := include "asymbft.containerBasics" $ | fromYaml }}
{{- $_ = set $common "image" (($.Values.rollout).image | default "registry.k8s.io/kubectl:v1.34.3") }}
{{- $_ = set $common "resources" (dict "requests" (dict "cpu" "10m" "memory" "64Mi") "limits" (dict "memory" "256Mi")) }}
{{- $containers := list }}
{{- range last . }}
  {{- $containers = append $containers (merge (dict "name" (first .) "args" (rest .)) $common) }}
{{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{ toJson $metadata }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{ toJson $metadata }}
rules: {{ index . 3 | toJson }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{ toJson $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ quote $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ quote $name }}, namespace: {{ quote $.Release.Namespace }}}
---
apiVersion: v1
kind: Pod
{{- $_ = set $hook "helm.sh/hook-weight" "1" }}
metadata: {{ toJson $metadata }}
spec:
  restartPolicy: Never
  serviceAccountName: {{ quote $name }}
  {{- set (include "asymbft.podBasics" $ | fromYaml) "automountServiceAccountToken" true | toYaml | nindent 2 }}
  initContainers:
    {{- initial $containers | toYaml | nindent 4 }}
  containers:
    - {{ last $containers | toJson }}
{{- end }}
