//! A node's store, inside its era's protocol or outside.

use std::mem::replace;

use crate::sitting::Sitting;
use crate::store::Store;

pub(crate) enum Seat {
    /// The node takes part in its era.
    In(Box<Sitting>),
    /// It says nothing there.
    Out(Box<Store>),
    /// Only while the one is turned into the other.
    Moving,
}

impl Seat {
    #[inline]
    pub(crate) fn store(&mut self) -> &mut Store {
        match self {
            Self::In(sitting) => sitting.replica.storage(),
            Self::Out(store) => store,
            Self::Moving => unreachable!("a move ends within the call that begins it"),
        }
    }

    pub(crate) fn sitting(&self) -> Option<&Sitting> {
        if let Self::In(sitting) = self { Some(sitting) } else { None }
    }

    #[inline]
    pub(crate) fn sitting_mut(&mut self) -> Option<&mut Sitting> {
        if let Self::In(sitting) = self { Some(sitting) } else { None }
    }

    pub(crate) fn take(&mut self, begin: impl FnOnce(Store) -> Sitting) {
        *self = match replace(self, Self::Moving) {
            Self::Out(store) => Self::In(Box::new(begin(*store))),
            other => other,
        };
    }

    pub(crate) fn leave(&mut self, end: impl FnOnce(Sitting) -> Store) {
        *self = match replace(self, Self::Moving) {
            Self::In(sitting) => Self::Out(Box::new(end(*sitting))),
            other => other,
        };
    }
}
