//! `BackupService`.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use asymbft_common::grpc::pages;
use asymbft_engine::Engine;
use asymbft_proto::v1::backup_service_server::BackupService;
use asymbft_proto::v1::{SaveBackupRequest, SaveBackupResponse};
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use tokio::runtime;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;
use tonic::{Request, Response, Status};

use super::Responses;
use crate::backup;
use crate::handle::{Answer, Handle, stopping};

const PIECE_BYTES: usize = 256 << 10;
/// A reader that takes no piece for this long loses its turn, so that it keeps no other from a backup.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Backups {
    handle: Handle,
    turn: Arc<Semaphore>,
}

impl Backups {
    pub(super) fn new(handle: &Handle) -> Self {
        Self { handle: handle.clone(), turn: Semaphore::new(1).into() }
    }
}

/// Sends what is written to it, from a thread that may block.
struct Pieces(mpsc::Sender<Bytes>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        let sent = self.0.send_timeout(Bytes::copy_from_slice(piece), PATIENCE);
        let sent = runtime::Handle::current().block_on(sent);
        sent.map(|()| piece.len()).map_err(|_| io::Error::other("its reader has stalled"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tonic::async_trait]
impl BackupService for Backups {
    type SaveBackupStream = Responses<SaveBackupResponse>;

    async fn save_backup(
        &self,
        _: Request<SaveBackupRequest>,
    ) -> Answer<Response<Self::SaveBackupStream>> {
        let turn = self.turn.clone().try_acquire_owned().map_err(|_| {
            Status::resource_exhausted("the node is making another backup; retry when that is done")
        })?;
        let status = self.handle.query(Engine::status).await?;
        if let Some(problem) = status.problems.iter().find(|problem| problem.spoils_backups()) {
            return Err(Status::failed_precondition(format!(
                "a backup would not be whole: {problem}"
            )));
        }
        let (archive, (sender, mut pieces)) = (self.handle.archive.clone(), mpsc::channel(1));
        let saved = spawn_blocking(move || {
            let mut out = BufWriter::with_capacity(PIECE_BYTES, Pieces(sender));
            let saved = backup::write(&archive, &mut out);
            // Dropping it would try once more to send what is left.
            drop((out.into_parts(), turn));
            saved
        });
        let pieces = stream::poll_fn(move |cx| pieces.poll_recv(cx));
        let failure = stream::once(saved).filter_map(async |saved| match saved {
            Ok(saved) => saved
                .err()
                .map(|why| Err(Status::aborted(format!("the backup has failed: {why:#}")))),
            Err(_) => Some(Err(stopping())),
        });
        Ok(pages(pieces.map(|data| Ok(SaveBackupResponse { data })).chain(failure)))
    }
}
