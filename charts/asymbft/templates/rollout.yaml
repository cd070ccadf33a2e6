{{- /*
Kubernetes would update the nodes' StatefulSets all at once. So a hook deletes each pod that is out
of date, and waits for the new one before it goes on. It stops at a node that does not come back.
*/}}
{{- include "asymbft.plan" $ }}
{{- if and .plan.localNodes (include "asymbft.isRolledOut" $) }}
{{- $down := list }}
{{- $up := list }}
{{- $rolling := list }}
{{- range .plan.localNodes }}
  {{- $set := include "asymbft.name" (list $ .) }}
  {{- $live := lookup "apps/v1" "StatefulSet" $.Release.Namespace $set }}
  {{- if ($live.status).readyReplicas }}{{ $up = append $up . }}{{ else }}{{ $down = append $down . }}{{ end }}
  {{- if (($live.spec).updateStrategy).rollingUpdate }}{{ $rolling = append $rolling $set }}{{ end }}
{{- end }}

{{- /* OnDelete forbids this default of Kubernetes, and a server-side apply cannot remove it. */}}
{{- with $rolling }}
  {{- $patch := concat (list "patch" "patch" "statefulset") . (list `--patch={"spec": {"updateStrategy": {"rollingUpdate": null}}}`) }}
  {{- $rule := dict "apiGroups" (list "apps") "resources" (list "statefulsets") "resourceNames" . "verbs" (list "get" "patch") }}
  {{- include "asymbft.hook" (list $ "handover" "pre-upgrade,pre-rollback" (list $rule) (list $patch)) }}
{{- end }}

{{- /* Nodes that are down come first: that costs nothing, and no other stops while they stay down. */}}
{{- $sets := list }}
{{- $pods := list }}
{{- $steps := list }}
{{- range $index, $node := concat $down $up }}
  {{- $set := include "asymbft.name" (list $ $node) }}
  {{- $pod := printf "%s-0" $set }}
  {{- $sets = append $sets $set }}
  {{- $pods = append $pods $pod }}
  {{- $outdated := printf "--selector=asymbft/revision!=%s" (include "asymbft.revision" (list $ $node)) }}
  {{- range list
    (list "stop" "delete" "pod" (printf "--field-selector=metadata.name=%s" $pod) $outdated)
    (list "created" "wait" "pod" $pod "--for=create")
    (list "ready" "wait" "pod" $pod "--for=condition=Ready")
    (list "settled" "wait" "statefulset" $set "--for=jsonpath={.status.availableReplicas}=1")
  }}
    {{- $steps = append $steps (concat (list (printf "%d-%.40s-%s" $index $node (first .))) (rest .) (list "--timeout=15m")) }}
  {{- end }}
{{- end }}
{{- $rules := list
  (dict "apiGroups" (list "") "resources" (list "pods") "resourceNames" $pods "verbs" (list "get" "list" "watch" "delete"))
  (dict "apiGroups" (list "apps") "resources" (list "statefulsets") "resourceNames" $sets "verbs" (list "get" "list" "watch"))
}}
{{- include "asymbft.hook" (list $ "rollout" "post-upgrade,post-rollback" $rules $steps) }}
{{- end }}
