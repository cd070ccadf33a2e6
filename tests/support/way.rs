//! The same calls over gRPC and over HTTP, so that one test can make them in each way.

use std::time::Duration;

use asymbft_client::{Belief, Client, Error, Proof, Responses, Subject, Tls};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::Bed;
use super::http::{Http, JSON, lines};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    /// As JSON names it.
    pub(crate) code: String,
    pub(crate) message: String,
}

pub(crate) type Outcome<T> = Result<T, Failure>;
pub(crate) type Items<T> = BoxStream<'static, Outcome<T>>;

impl Failure {
    fn unreachable(why: impl ToString) -> Self {
        Self { code: "unavailable".to_owned(), message: why.to_string() }
    }

    fn of_json(error: &Value) -> Self {
        let [code, message] =
            ["code", "message"].map(|key| error[key].as_str().unwrap().to_owned());
        Self { code, message }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let Error::Refused { status, .. } = error else { return Self::unreachable(error) };
        let name = format!("{:?}", status.code());
        let code: String = name
            .chars()
            .flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain([c]))
            .collect();
        Self { code: code[1..].to_lowercase(), message: status.message().to_owned() }
    }
}

pub(crate) enum Way {
    Grpc(Client),
    Http(Box<Http>),
}

/// A client that shows `stem.crt` and `stem.key` of the cluster's folder.
pub(crate) fn client_with_tls(bed: &Bed, node: &str, stem: &str) -> Client {
    let tls = Tls::new(bed.read(&format!("{node}/authority.crt")))
        .identity(bed.read(&format!("{stem}.crt")), bed.read(&format!("{stem}.key")));
    Client::with_tls(&bed.addresses[node].0, tls).unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_str().unwrap().parse().unwrap()
}

fn items<T: 'static>(responses: Responses<T>) -> Items<T> {
    responses.err_into().boxed()
}

async fn open(http: &Http, method: &str, body: String) -> Outcome<Items<Value>> {
    let response = http.send("POST", &format!("/asymbft.v1.{method}"), &[JSON], body).await;
    let response = response.map_err(Failure::unreachable)?;
    if !response.status().is_success() {
        return Err(Failure::of_json(&lines(response).next().await.unwrap().unwrap()));
    }
    let lines = lines(response).map(|line| {
        let line = line.map_err(Failure::unreachable)?;
        line.get("error").map_or(Ok(line.clone()), |error| Err(Failure::of_json(error)))
    });
    Ok(lines.boxed())
}

async fn call(http: &Http, method: &str, body: Value) -> Outcome<Value> {
    open(http, method, body.to_string()).await?.next().await.unwrap()
}

impl Way {
    /// gRPC, HTTP/1.1 and HTTP/2, with the certificate `stem` if there is one.
    pub(crate) fn all(bed: &Bed, node: &str, stem: Option<&str>) -> [Self; 3] {
        let (client, http) = match stem {
            None => (bed.client(node), Http::new(bed, node)),
            Some(stem) => {
                (client_with_tls(bed, node, stem), Http::new(bed, node).with_tls(bed, stem))
            }
        };
        [Self::Grpc(client), Self::Http(http.clone().into()), Self::Http(http.http2().into())]
    }

    pub(crate) async fn propose(&self, topic: &str, sequence: u64, value: bool) -> Outcome<bool> {
        let request = json!({ "topic": topic, "sequence": sequence, "value": value });
        Ok(match self {
            Self::Grpc(client) => client.propose(topic, sequence, value).await?.value(),
            Self::Http(http) => {
                let answer = call(http, "ConsensusService/Propose", request).await?;
                answer["decision"]["value"].as_bool().unwrap()
            }
        })
    }

    /// The sequences that were decided.
    pub(crate) async fn propose_all(&self, topic: &str, sequences: &[u64]) -> Outcome<Vec<u64>> {
        let proposals: Vec<_> = sequences.iter().map(|&sequence| (sequence, true)).collect();
        match self {
            Self::Grpc(client) => {
                let decisions = client.propose_stream(topic, stream::iter(proposals)).await?;
                items(decisions).map_ok(|decision| decision.sequence).try_collect().await
            }
            Self::Http(http) => {
                let line = |(sequence, value)| {
                    format!("{}\n", json!({ "topic": topic, "sequence": sequence, "value": value }))
                };
                let body = proposals.into_iter().map(line).collect();
                let answers = open(http, "ConsensusService/ProposeStream", body).await?;
                answers.map_ok(|line| number(&line["decision"]["sequence"])).try_collect().await
            }
        }
    }

    pub(crate) async fn submit(&self, payload: &[u8], id: &str) -> Outcome<u64> {
        let request =
            json!({ "payload": BASE64_STANDARD.encode(payload), "id": BASE64_STANDARD.encode(id) });
        Ok(match self {
            Self::Grpc(client) => client.submit(payload, id).await?,
            Self::Http(http) => {
                number(&call(http, "LogService/Submit", request).await?["position"])
            }
        })
    }

    /// How many decisions the node has.
    pub(crate) async fn decisions(&self) -> Outcome<u64> {
        Ok(match self {
            Self::Grpc(client) => client.status().await?.decisions,
            Self::Http(http) => {
                number(&call(http, "ConsensusService/Status", json!({})).await?["decisions"])
            }
        })
    }

    /// The topics of the pending votes.
    pub(crate) async fn pending(&self) -> Outcome<Vec<String>> {
        match self {
            Self::Grpc(client) => items(client.pending("")).map_ok(|v| v.topic).try_collect().await,
            Self::Http(http) => {
                let page = call(http, "PendingService/ListPending", json!({})).await?;
                let votes = page["votes"].as_array().unwrap().iter();
                Ok(votes.map(|vote| vote["topic"].as_str().unwrap().to_owned()).collect())
            }
        }
    }

    /// The sequences of the decisions from an index on.
    pub(crate) async fn watch(&self, from: u64) -> Outcome<Items<u64>> {
        Ok(match self {
            Self::Grpc(client) => {
                items(client.watch(Some(from)).await?).map_ok(|d| d.sequence).boxed()
            }
            Self::Http(http) => {
                let request = json!({ "fromIndex": from }).to_string();
                let lines = open(http, "ConsensusService/Watch", request).await?;
                lines.map_ok(|line| number(&line["decision"]["sequence"])).boxed()
            }
        })
    }

    /// The payloads from a position on.
    pub(crate) async fn subscribe(&self, from: u64) -> Outcome<Items<Vec<u8>>> {
        Ok(match self {
            Self::Grpc(client) => {
                items(client.subscribe(Some(from)).await?).map_ok(|e| e.payload.to_vec()).boxed()
            }
            Self::Http(http) => {
                let request = json!({ "from_position": from.to_string() }).to_string();
                let pages = open(http, "LogService/Subscribe", request).await?;
                let payload = |entry: Value| {
                    Ok(BASE64_STANDARD.decode(entry["payload"].as_str().unwrap()).unwrap())
                };
                let page = move |page: Value| {
                    stream::iter(page["entries"].as_array().unwrap().clone()).map(payload)
                };
                pages.map_ok(page).try_flatten().boxed()
            }
        })
    }

    pub(crate) async fn prove_entry(&self, position: u64) -> Outcome<Proof> {
        Ok(match self {
            Self::Grpc(client) => {
                let patience = Duration::from_secs(60);
                client.prove(&Subject::Entry(position), &Belief::ClosedSet, patience).await?
            }
            Self::Http(http) => {
                let request = json!({ "position": position, "options": { "timeoutMs": 60_000 } });
                let answer = call(http, "ProofService/ProveEntry", request).await?;
                Proof::parse(answer.to_string().as_bytes()).unwrap()
            }
        })
    }
}
