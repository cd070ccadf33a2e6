//! What a colouring must achieve, and the ways to colour a class of nodes.

use crate::{Formula, NodeSet};

/// A formula that must hold on the nodes of some of the colours.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a, const COLOURS: usize> {
    pub(crate) formula: &'a Formula,
    pub(crate) counts: [bool; COLOURS],
}

impl<'a, const COLOURS: usize> Goal<'a, COLOURS> {
    pub(crate) fn new(formula: &'a Formula, counts: [bool; COLOURS]) -> Self {
        Self { formula, counts }
    }

    /// The coloured nodes that do not count for this goal.
    #[inline]
    pub(crate) fn lost(&self, colours: [NodeSet; COLOURS]) -> NodeSet {
        let others = colours.iter().zip(self.counts).filter(|(_, counts)| !counts);
        others.fold(NodeSet::EMPTY, |lost, (&colour, _)| lost | colour)
    }
}

/// Every way to hand out `class` among the colours from `colour` on, up to interchange.
pub(crate) fn split<const C: usize>(
    mut class: NodeSet,
    mut colours: [NodeSet; C],
    colour: usize,
    splits: &mut Vec<[NodeSet; C]>,
) {
    if colour + 1 == C {
        colours[colour] |= class;
        return splits.push(colours);
    }
    split(class, colours, colour + 1, splits);
    for node in class.iter() {
        class.remove(node);
        colours[colour].insert(node);
        split(class, colours, colour + 1, splits);
    }
}
