#!/bin/sh
# A droop agent in shell, curl and jq:  equivar conformance -- sh examples/agent.sh
: "${EQUIVAR_GRID_URL:=http://127.0.0.1:8000}" "${EQUIVAR_DER:?name the DER, such as pv740}"

post() {
  curl -fsS --max-time 10 -H "Authorization: Bearer ${EQUIVAR_TOKEN:-}" -d "$2" \
    "$EQUIVAR_GRID_URL/v1/sessions$1"
}
rule='{round, q_kvar: .ders | map_values(
  ([([(1 - .v_pu) / 0.03 * .q_max_kvar, .q_min_kvar] | max), .q_max_kvar] | min) as $target
  | .q_kvar + 0.2 * ($target - .q_kvar))}'

while :; do # join, and join again whenever the line breaks
  session=$(post "" "{\"ders\": [\"$EQUIVAR_DER\"]}" | jq -r .session)
  answer='{}'
  while [ -n "$session" ] && message=$(post "/$session" "$answer"); do
    answer=$(printf %s "$message" | jq -c "$rule")
  done
  sleep 1
done
