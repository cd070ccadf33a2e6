//! The small encodings that frames and the store are made of. Reading never panics: whatever is
//! malformed is `None`.

use asymbft_consensus::{Bits, InstanceId, Message, Round, Topic};
use asymbft_log::Slot;
use asymbft_trust::NodeId;
use bytes::{Buf, BufMut};

/// The most lines in a note, which bounds the work of checking one.
pub(crate) const MAX_NOTE_LINES: usize = 2048;

/// Writes.
pub trait Put: BufMut + Sized {
    /// A varint, as in protobuf.
    #[inline]
    fn put_number(&mut self, number: u64) {
        prost::encoding::encode_varint(number, self);
    }

    /// Bytes after their length.
    fn put_blob(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.put_slice(bytes);
    }

    /// A topic.
    fn put_topic(&mut self, topic: &Topic) {
        self.put_blob(topic.as_str().as_bytes());
    }

    /// An instance.
    fn put_instance(&mut self, id: &InstanceId) {
        self.put_topic(&id.topic);
        self.put_number(id.sequence);
    }

    /// A slot.
    fn put_slot(&mut self, slot: Slot) {
        self.put_u8(slot.lane.index() as u8);
        self.put_number(slot.number);
    }
}

impl Put for Vec<u8> {}

/// Reads from the front of these bytes.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    /// A varint.
    #[inline]
    pub fn number(&mut self) -> Option<u64> {
        prost::encoding::decode_varint(&mut self.0).ok()
    }

    /// So many bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub(crate) fn blob(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..length)
    }

    pub(crate) fn topic(&mut self) -> Option<Topic> {
        Topic::new(str::from_utf8(self.blob()?).ok()?).ok()
    }

    pub(crate) fn instance(&mut self) -> Option<InstanceId> {
        Some(InstanceId::new(self.topic()?, self.number()?))
    }

    pub(crate) fn node(&mut self) -> Option<NodeId> {
        NodeId::new(self.byte()?.into())
    }

    pub(crate) fn slot(&mut self) -> Option<Slot> {
        Some(Slot { lane: self.node()?, number: self.number()? })
    }

    /// Items up to the end.
    pub fn rest<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(self))).collect()
    }
}

/// A consensus message without its share: its kind times four plus its bits, and its round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub(crate) [u8; 2]);

impl Code {
    #[inline]
    pub(crate) fn of<S>(message: &Message<S>) -> Self {
        let (kind, bits) = match *message {
            Message::Value(Round::MARKED, bit) => (5, Bits::only(bit)),
            Message::Value(_, bit) => (0, Bits::only(bit)),
            Message::Aux(_, bits) => (1, bits),
            Message::Coin(_, bits, _) => (2, bits),
            Message::Decide(bit) => (3, Bits::only(bit)),
            Message::Ask => (4, Bits::EMPTY),
        };
        let bits = u8::from(bits.contains(false)) | u8::from(bits.contains(true)) << 1;
        Self([kind << 2 | bits, message.round().map_or(0, Round::number)])
    }

    /// The message, with `share` called if it needs one.
    #[inline]
    pub(crate) fn message<S>(self, share: impl FnOnce(Round) -> Option<S>) -> Option<Message<S>> {
        let [head, round] = self.0;
        let bits =
            [Bits::EMPTY, Bits::only(false), Bits::only(true), Bits::BOTH][usize::from(head & 3)];
        let round = Round::new(round)?;
        Some(match (head >> 2, bits.is_empty()) {
            (0, _) => Message::Value(round, bits.single()?),
            (1, false) => Message::Aux(round, bits),
            (2, false) => Message::Coin(round, bits, share(round)?),
            (3, _) => Message::Decide(bits.single()?),
            (4, true) => Message::Ask,
            (5, _) if round == Round::FIRST => Message::Value(Round::MARKED, bits.single()?),
            _ => return None,
        })
    }
}
