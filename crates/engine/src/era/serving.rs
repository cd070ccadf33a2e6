//! What a node answers outside its links. Anyone may hail it; all else is for members.

use std::time::Duration;

use bytes::Bytes;

use super::approval::{MAX_CHANGE_BYTES, Motion, may_be_routine};
use super::contacts::Relation;
use super::passage::Passage;
use super::sources::LARGEST_PAGE_BYTES;
use super::talk::{self, Remarks, Reply, Request};
use super::transfer;
use crate::allowance::{Allowance, Waste};
use crate::codec::Reader;
use crate::effects::{Effects, Notice, Response, Role};
use crate::event::Caller;
use crate::store::Store;

/// How many bytes of batches go into a reply, if its request does not say.
const PAST_BYTES: u64 = 4 << 20;

type Served = (Reply, Vec<Bytes>);

fn no(why: &str) -> Served {
    (Reply::No(why.to_owned()), Vec::new())
}

impl Passage {
    /// Answers a request. `from` is the name in the caller's certificate, if the node knows it, with
    /// the process of that name that it has refused a link.
    pub(crate) fn serve(
        &mut self,
        store: &mut Store,
        (now, caller): (Duration, Caller),
        from: Option<(&str, Option<u64>)>,
        request: &[u8],
        effects: &mut Effects,
    ) {
        let from = from.filter(|(name, _)| {
            self.contacts.get(name).is_some_and(|contact| contact.relation == Relation::Member)
        });
        let (name, mut waste) = (from.map(|(name, _)| name), Waste::Page);
        let (reply, parts) = match (talk::decode(request), name) {
            (Some((Request::Hail(hail), _)), _) => {
                let theirs = hail.era;
                match self.hear_hail(store, name, hail) {
                    Ok(()) => {
                        let remarks = self.remarks(store, theirs, from.and_then(|from| from.1));
                        (Reply::Hail(self.hail(store, theirs), remarks), Vec::new())
                    }
                    Err(why) => {
                        waste = Waste::Garbage;
                        let name = name.unwrap_or("a stranger").to_owned();
                        effects.notices.push(Notice::Misled(name, why.clone()));
                        no(&why)
                    }
                }
            }
            (Some((request, parts)), Some(name)) => {
                if !matches!(request, Request::Chunks(..) | Request::Past(_) | Request::Earlier(_))
                {
                    waste = Waste::Garbage;
                }
                let extent = &mut Reader(parts.first().map_or(&[], |part| part));
                let extent = (extent.number().unwrap_or(PAST_BYTES), extent.number().unwrap_or(0));
                self.serve_member(store, name, request, extent)
            }
            (request, _) => {
                waste = if request.is_none() { Waste::Garbage } else { waste };
                no("it does not know the caller as a member, or cannot read the request")
            }
        };
        self.is_stirred = true;
        let (body, config) = (talk::encode(&reply, &parts), &self.config);
        let allowance =
            self.allowances.entry(name.unwrap_or_default().to_owned()).or_insert_with(|| {
                Allowance::new(config.peer_instances_per_second, config.peer_log_mib_per_second)
            });
        allowance.waste(now, waste);
        allowance.charge(now, 0, (request.len() + body.len()) as u64);
        effects.responses.push(Response { caller, body, not_before: allowance.due() });
    }

    fn remarks(&self, store: &mut Store, theirs: u64, refused_run: Option<u64>) -> Remarks {
        Remarks {
            refused_run,
            anchor: store
                .closing(theirs.saturating_sub(1))
                .map(|closing| closing.statement.sha256()),
            is_whole: self.role(store) == Role::Member
                && self.chain.lacking().is_none()
                && self.gaps.missing_entries() + self.gaps.lost_entries() == 0
                && self.is_level,
        }
    }

    fn serve_member(
        &mut self,
        store: &mut Store,
        name: &str,
        request: Request,
        (bytes, start): (u64, u64),
    ) -> Served {
        let file = &self.file().clone();
        let or_not_yet = |parts: Vec<Bytes>| match parts.is_empty() {
            true => no("it does not have that"),
            false => (Reply::Done, parts),
        };
        let is_member = self.role(store) == Role::Member;
        let reply = match request {
            Request::Chunks(shelf, hash) => return or_not_yet(transfer::serve(store, shelf, hash)),
            Request::Past(end) => {
                let parts =
                    store.links_before(start..end, bytes.clamp(1, LARGEST_PAGE_BYTES) as usize);
                let may_come =
                    store.heritage.era < file.era || self.gaps.is_coming(end.saturating_sub(1));
                match parts.is_empty() && !may_come && !store.has_to_retrace(end) {
                    true => Ok(Reply::Gone),
                    false => return or_not_yet(parts),
                }
            }
            Request::Earlier(era) => {
                let before = match era {
                    ..=1 => store.era_text(1).map(Err),
                    _ => store.closing(era - 1).map(Ok),
                };
                let found = store.closing(era).zip(before);
                let found =
                    found.map(|(closing, before)| Reply::Earlier(closing.into(), before.into()));
                found.ok_or_else(|| "it does not have that".to_owned())
            }
            Request::Endorse(change) | Request::Petition(change)
                if !may_be_routine(&change, file, &self.config) =>
            {
                Err("its operator has to approve so long a file".to_owned())
            }
            Request::Endorse(change) if self.me().is_some() => {
                Motion::new(change, file, &self.config)
                    .and_then(|motion| self.self_approvals.give(store, file, name, &motion))
                    .map(Reply::Endorsed)
            }
            Request::Petition(change) if is_member => {
                self.take_renewal(store, name, change).map(|()| Reply::Done)
            }
            Request::Reaffirm(change) | Request::Reach(change)
                if change.cluster_file.len() > MAX_CHANGE_BYTES =>
            {
                Err("the change is over the limit of 1 MiB".to_owned())
            }
            Request::Reaffirm(change) => self.reaffirm(store, &change).map(Reply::Endorsed),
            Request::Reach(change) => self.try_addresses(&change).map(Reply::Unreached),
            _ => Err("it takes no part in that era".to_owned()),
        };
        (reply.unwrap_or_else(Reply::No), Vec::new())
    }
}
