//! Reads the JSON files that people pass around.

use serde::de::DeserializeOwned;

use crate::error::{Refusal, excerpt};
use crate::{MAX_PROOF_BYTES, mail};

/// Reads a file with `read`, also after it was saved as UTF-16 or wrapped by a mailer. `is_intact`
/// judges a guess at what the mailer did.
pub(crate) fn read_mailed<T>(
    bytes: &[u8],
    read: impl Fn(&str) -> Result<T, Refusal>,
    is_intact: impl Fn(&T) -> bool,
) -> Result<T, Refusal> {
    if bytes.len() > MAX_PROOF_BYTES {
        return Err(Refusal::TooLarge);
    }
    let text = mail::decode(bytes);
    if text.trim().is_empty() {
        return Err(Refusal::NotAProof("it is empty".to_owned()));
    }
    read(text.trim_end()).or_else(|refusal| {
        let mut attempts = mail::unwrapped(&text).filter_map(|text| read(&text).ok());
        attempts.find(is_intact).ok_or(refusal)
    })
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Refusal> {
    serde_json::from_str(text).map_err(|error| match error.is_eof() {
        true => Refusal::CutShort,
        false => Refusal::NotAProof(excerpt(&error.to_string())),
    })
}
