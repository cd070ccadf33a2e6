//! Tells a damaged store from a failing disk, since each has its own fix.

use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};

use asymbft_engine::DiskError;

pub(super) fn damaged(how: impl ToString) -> DiskError {
    DiskError::Damaged(how.to_string())
}

pub(super) fn explain_io(cause: std::io::Error) -> DiskError {
    use rustix::io::Errno;
    match (cause.kind(), Errno::from_io_error(&cause)) {
        (InvalidData | NotFound | UnexpectedEof, _) | (_, Some(Errno::INVAL)) => damaged(cause),
        (_, Some(Errno::MFILE | Errno::NFILE)) => DiskError::OutOfFiles,
        _ => DiskError::Failed(cause.to_string()),
    }
}

pub(super) fn explain(error: fjall::Error) -> DiskError {
    match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause)) => {
            explain_io(cause)
        }
        fjall::Error::Poisoned => DiskError::Failed("a write in the background failed".to_owned()),
        other => damaged(other),
    }
}
