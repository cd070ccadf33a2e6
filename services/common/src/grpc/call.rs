//! Sends one call's answer, at the caller's pace.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http_body::Body as _;
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, Response};

use super::memory::Account;

/// How long the caller says that it will wait.
pub(super) fn patience(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (number, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(number.parse().ok()?)
}

/// Waits for the service and sends what it gives. Its work is dropped if the caller hangs up.
pub(super) async fn answer(
    response: impl Future<Output = Result<Response<Body>, Infallible>>,
    patience: Option<Duration>,
    mut respond: SendResponse<Bytes>,
    account: Account,
) -> Result<(), h2::Error> {
    let in_time = async {
        let expired = |_| Ok(Status::cancelled("Timeout expired").into_http());
        match patience {
            Some(patience) => timeout(patience, response).await.unwrap_or_else(expired),
            None => response.await,
        }
    };
    let Ok(response) = tokio::select! {
        biased;
        response = in_time => response,
        reset = poll_fn(|cx| respond.poll_reset(cx)) => return reset.map(drop),
    };
    let (head, body) = response.into_parts();
    let is_whole = body.is_end_stream();
    let mut stream = respond.send_response(Response::from_parts(head, ()), is_whole)?;
    if is_whole {
        return Ok(());
    }
    tokio::select! {
        biased;
        outcome = send_body(body, &mut stream) => return outcome,
        () = account.evicted() => {}
    }
    // Trailers would wait behind what is unread, and keep it in memory.
    stream.send_reset(Reason::ENHANCE_YOUR_CALM);
    Ok(())
}

async fn send_body(body: Body, stream: &mut SendStream<Bytes>) -> Result<(), h2::Error> {
    let mut body = pin!(body);
    loop {
        let frame = tokio::select! {
            biased;
            reset = poll_fn(|cx| stream.poll_reset(cx)) => return reset.map(drop),
            frame = poll_fn(|cx| body.as_mut().poll_frame(cx)) => frame,
        };
        match frame.map(|frame| frame.map(|frame| frame.into_data())) {
            Some(Ok(Ok(data))) => {
                // h2 would queue any amount, so the next message waits until it has room.
                stream.reserve_capacity(1);
                while stream.capacity() == 0 {
                    poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(Reason::CANCEL)??;
                }
                stream.send_data(data, false)?;
            }
            Some(Ok(Err(trailers))) => {
                return stream.send_trailers(trailers.into_trailers().unwrap_or_default());
            }
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Ok(());
            }
            None => return stream.send_data(Bytes::new(), true),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_read_in_every_unit_and_a_malformed_one_is_none() {
        let read = |text: &str| {
            let header = ("grpc-timeout".parse().unwrap(), text.parse().unwrap());
            patience(&HeaderMap::from_iter([header]))
        };
        for text in ["120S", "2M", "120000m", "120000000u"] {
            assert_eq!(read(text), Some(Duration::from_secs(120)));
        }
        assert_eq!(read("99999999H"), Some(Duration::from_secs(99_999_999 * 3600)));
        assert_eq!(read("5n"), Some(Duration::from_nanos(5)));
        assert!(["", "S", "5", "-5S", "5s"].into_iter().all(|text| read(text).is_none()));
    }
}
