//! Backups.

use asymbft_proto::v1::SaveBackupRequest;
use asymbft_proto::v1::backup_service_client::BackupServiceClient;

use crate::client::{Client, Responses};
use crate::error::Error;

impl Client {
    /// The bytes of a backup of this node, in pieces. It is whole if they end without an error.
    pub async fn backup(&self) -> Result<Responses<Vec<u8>>, Error> {
        let pieces =
            BackupServiceClient::new(self.channel()).save_backup(SaveBackupRequest {}).await;
        self.answers(pieces.map_err(Error::or_upgrade), |_, piece| Ok(piece.data.into()))
    }
}
