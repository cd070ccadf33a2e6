//! A decision as pages and the history store it.

use asymbft_consensus::Decision;
use bytes::BufMut;

use crate::codec::Reader;

pub(super) fn put_decision(bytes: &mut Vec<u8>, decision: Decision) {
    bytes.put_slice(&[
        u8::from(decision.value) | u8::from(decision.announced) << 1,
        decision.rounds,
    ]);
}

pub(super) fn read_decision(reader: &mut Reader<'_>) -> Option<Decision> {
    let [bits, rounds] = reader.array()?;
    Some(Decision { value: bits & 1 != 0, announced: bits & 2 != 0, rounds })
}
