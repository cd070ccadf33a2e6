//! Signatures on the wire.

use asymbft_proof::Signature;
use asymbft_proto::v1;

pub(crate) fn to_wire(
    Signature { node, time, certificates, signature }: Signature,
) -> v1::Signature {
    v1::Signature { node, time, certificates, signature }
}

pub(crate) fn from_wire(sent: v1::Signature) -> Signature {
    let v1::Signature { node, time, certificates, signature } = sent;
    Signature { node, time, certificates, signature }
}
