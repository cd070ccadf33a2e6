//! A proof, and its form in JSON.

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::de::{Error as _, IgnoredAny};
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Refusal, excerpt};
use crate::statement::Statement;
use crate::{MAX_PROOF_BYTES, certificates, mail};

/// A statement with signatures. It shows nothing until a [`Verifier`](crate::Verifier) accepts it.
/// It serializes as the JSON that [`Proof::parse`] reads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proof {
    /// What is claimed.
    pub statement: Statement,
    /// Who says so.
    pub signatures: Vec<Signature>,
}

/// One node's word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "a signature")]
pub struct Signature {
    /// The node's name.
    pub node: String,
    /// When the node says that it signed, in Unix seconds.
    #[serde(deserialize_with = "read_time")]
    pub time: u64,
    /// Its certificate and then any intermediates, in PEM.
    pub certificates: String,
    /// Over [`Statement::signed_text`].
    #[serde(serialize_with = "write_base64", deserialize_with = "read_base64")]
    pub signature: Vec<u8>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with a statement and signatures")]
struct Written {
    statement: Option<String>,
    signatures: Option<Vec<Signature>>,
    eras: Option<Vec<IgnoredAny>>,
    /// An answer that carries a proof has it under this key.
    proof: Option<Box<Written>>,
}

impl Proof {
    /// A proof of these parts.
    pub fn new(statement: Statement, signatures: Vec<Signature>) -> Self {
        Self { statement, signatures }
    }

    /// Reads a proof's JSON, also after it was reformatted, saved as UTF-16 or wrapped by a mailer.
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        if bytes.len() > MAX_PROOF_BYTES {
            return Err(Refusal::TooLarge);
        }
        let text = mail::decode(bytes);
        if text.trim().is_empty() {
            return Err(Refusal::NotAProof("it is empty".to_owned()));
        }
        Self::from_json(text.trim_end()).or_else(|refusal| {
            let is_mended = |outcome: &Result<Self, Refusal>| match outcome {
                Ok(proof) => proof.has_readable_certificates(),
                Err(refusal) => *refusal == Self::too_new(),
            };
            let mut attempts = mail::unwrapped(&text).map(|text| Self::from_json(&text));
            attempts.find(is_mended).unwrap_or(Err(refusal))
        })
    }

    fn from_json(text: &str) -> Result<Self, Refusal> {
        let written = serde_json::from_str(text).map_err(|error| match error.is_eof() {
            true => Refusal::CutShort,
            false => Refusal::NotAProof(excerpt(&error.to_string())),
        })?;
        let written = match written {
            Written { statement: None, proof: Some(inner), .. } => *inner,
            written => written,
        };
        if written.eras.is_some_and(|eras| !eras.is_empty()) {
            return Err(Self::too_new());
        }
        let lacks = |key| Refusal::NotAProof(format!("it has no {key:?}"));
        let statement = written.statement.ok_or_else(|| lacks("statement"))?.parse()?;
        Ok(Self { statement, signatures: written.signatures.ok_or_else(|| lacks("signatures"))? })
    }

    fn too_new() -> Refusal {
        Refusal::TooNew("leads through several eras".to_owned())
    }

    fn has_readable_certificates(&self) -> bool {
        self.signatures.iter().all(|signature| certificates::chain(&signature.certificates).is_ok())
    }
}

impl Serialize for Proof {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_struct("Proof", 3)?;
        object.serialize_field("statement", &self.statement.to_string())?;
        object.serialize_field("signatures", &self.signatures)?;
        object.serialize_field("eras", &[(); 0])?;
        object.end()
    }
}

/// Protobuf's JSON puts the number in quotes, and some formatters give it an exponent.
fn read_time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    struct Seconds;

    impl serde::de::Visitor<'_> for Seconds {
        type Value = Option<u64>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a time in Unix seconds")
        }

        fn visit_u64<E>(self, seconds: u64) -> Result<Self::Value, E> {
            Ok(Some(seconds))
        }

        fn visit_f64<E>(self, seconds: f64) -> Result<Self::Value, E> {
            Ok(Some(seconds as u64).filter(|&whole| whole as f64 == seconds))
        }

        fn visit_str<E>(self, seconds: &str) -> Result<Self::Value, E> {
            Ok(seconds.parse().ok())
        }
    }

    let seconds = deserializer.deserialize_any(Seconds)?;
    seconds.ok_or_else(|| D::Error::custom("a time is not a whole number of seconds"))
}

fn read_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let text: String = String::deserialize(deserializer)?.split_whitespace().collect();
    BASE64_STANDARD.decode(text).map_err(|_| D::Error::custom("a signature is not base64"))
}

fn write_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
}
