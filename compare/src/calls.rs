//! Unary gRPC calls to servers that are not ours.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tonic::transport::{Channel, Endpoint};

use crate::cluster::Figures;
use crate::process::block_on;
use crate::report::median;

pub(crate) async fn call<Q, A>(channel: Channel, path: &'static str, request: Q) -> Result<A>
where
    Q: prost::Message + 'static,
    A: prost::Message + Default + 'static,
{
    let mut grpc = tonic::client::Grpc::new(channel);
    grpc.ready().await?;
    let codec = tonic_prost::ProstCodec::default();
    Ok(grpc.unary(tonic::Request::new(request), path.parse()?, codec).await?.into_inner())
}

/// Keeps calls in flight, each with a request made from a fresh key. A put that is lost with etcd's
/// leader would wait for seconds, so after a quarter of one a call is given up for a new one.
pub(crate) fn bench<Q: prost::Message + 'static>(
    urls: &[String],
    path: &'static str,
    request: fn(Vec<u8>) -> Q,
    in_flight: usize,
    seconds: u64,
) -> Result<Figures> {
    block_on(async {
        let channels = urls.iter().map(|url| Ok(Endpoint::new(url.clone())?.connect_lazy()));
        let (channels, mut callers) =
            (channels.collect::<Result<Vec<_>>>()?, tokio::task::JoinSet::new());
        let (start, run) = (Instant::now(), rand::random::<u32>());
        for (caller, channel) in channels.into_iter().cycle().take(in_flight).enumerate() {
            callers.spawn(async move {
                let mut answers = Vec::new();
                for number in (0..).take_while(|_| start.elapsed().as_secs() < seconds) {
                    let (asked, key) =
                        (Instant::now(), format!("{run}/{caller}/{number}").into_bytes());
                    let answer = call::<_, ()>(channel.clone(), path, request(key));
                    if let Ok(Ok(())) =
                        tokio::time::timeout(Duration::from_millis(250), answer).await
                    {
                        answers.push((Instant::now(), asked.elapsed()));
                    }
                }
                answers
            });
        }
        let mut answers = callers.join_all().await.concat();
        ensure!(!answers.is_empty(), "no call to {path} succeeded");
        answers.sort_unstable();
        let pause = answers.windows(2).map(|pair| pair[1].0 - pair[0].0).max().unwrap_or_default();
        Ok(Figures {
            per_second: answers.len() as f64 / start.elapsed().as_secs_f64(),
            p50_ms: median(
                answers.iter().map(|(_, latency)| latency.as_secs_f64() * 1000.0).collect(),
            ),
            longest_pause_ms: pause.as_secs_f64() * 1000.0,
        })
    })
}
