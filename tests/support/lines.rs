//! Thin lines between members, made of relays on loopback.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

const DELAY: Duration = Duration::from_millis(25);
const PIECE_BYTES: usize = 16 << 10;

/// What the relays of one cluster share. They run on the runtime that makes them.
#[derive(Clone, Default)]
pub(crate) struct Lines {
    /// Of each relay in each direction, or 0 for no limit.
    mbit_per_second: Arc<AtomicU64>,
    carried: Arc<AtomicU64>,
}

impl Lines {
    pub(crate) fn set_rate(&self, mbit_per_second: u64) {
        self.mbit_per_second.store(mbit_per_second, Relaxed);
    }

    /// The bytes that all have carried since the last call.
    pub(crate) fn take_bytes(&self) -> u64 {
        self.carried.swap(0, Relaxed)
    }

    /// `text`, with the address of a new relay in place of each address in it.
    pub(crate) fn put_into(&self, text: &str) -> String {
        let relayed = |line: &str| match line.strip_prefix("address = ") {
            Some(address) => {
                format!("address = \"{}\"\n", self.relay(address.trim_matches('"').to_owned()))
            }
            None => format!("{line}\n"),
        };
        text.lines().map(relayed).collect()
    }

    fn relay(&self, address: String) -> std::net::SocketAddr {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (own, lines) = (listener.local_addr().unwrap(), self.clone());
        listener.set_nonblocking(true).unwrap();
        tokio::spawn(async move {
            let listener = TcpListener::from_std(listener).unwrap();
            let [inward, outward] = [(); 2].map(|()| Arc::new(Mutex::new(Instant::now())));
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&address).await else { continue };
                _ = (near.set_nodelay(true), far.set_nodelay(true));
                let ((from_near, to_near), (from_far, to_far)) =
                    (near.into_split(), far.into_split());
                tokio::spawn(lines.clone().forward(from_near, to_far, inward.clone()));
                tokio::spawn(lines.clone().forward(from_far, to_near, outward.clone()));
            }
        });
        own
    }

    /// `free` is when the line has sent all that its connections have given it.
    async fn forward(
        self,
        mut from: OwnedReadHalf,
        mut to: OwnedWriteHalf,
        free: Arc<Mutex<Instant>>,
    ) {
        let (sender, mut pieces) = mpsc::channel::<(Instant, Vec<u8>)>(1024);
        tokio::spawn(async move {
            while let Some((due, piece)) = pieces.recv().await {
                sleep_until(due).await;
                if to.write_all(&piece).await.is_err() {
                    break;
                }
            }
        });
        let mut buffer = vec![0; PIECE_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            self.carried.fetch_add(length as u64, Relaxed);
            let micros = (8 * length as u64).checked_div(self.mbit_per_second.load(Relaxed));
            let sent = {
                let mut free = free.lock().unwrap();
                *free = Instant::now().max(*free) + Duration::from_micros(micros.unwrap_or(0));
                *free
            };
            if sender.send((sent + DELAY, buffer[..length].to_vec())).await.is_err() {
                break;
            }
            // The line's own queue holds this much.
            sleep_until(sent - DELAY).await;
        }
    }
}
