//! A logged-in connection, as the rest of the node sees it: a standing and an outbox.
//!
//! The outbox is a plain queue and a waker, with no heap while it is empty. A channel would cost
//! more than all the rest of an idle connection.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Waker};

use parking_lot::{Mutex, MutexGuard};
use trunkline_model::{Abilities, Fate, Fence, Message, Presence, Reception, Scheme, SpoolRefusal};
use trunkline_proto::link::v1::Login;
use trunkline_protocols::{Close, Forwarded, Post};
use trunkline_store::Claim;

use crate::links::Followup;
use crate::topics::TopicMessage;

pub(crate) struct Client {
    pub(crate) presence: Presence,
    pub(crate) scheme: Scheme,
    pub(crate) abilities: Abilities,
    state: Mutex<State>,
}

/// What can wait in an outbox. Each is shared among all its recipients.
#[derive(Clone)]
pub(crate) enum Parcel {
    Message(Arc<Message>),
    Call(Arc<Message>),
    Publication(Arc<TopicMessage>),
}

impl Parcel {
    pub(crate) fn message(&self) -> &Message {
        match self {
            Self::Message(message) | Self::Call(message) => message,
            Self::Publication(published) => &published.publication.message,
        }
    }
}

/// A parcel on its way to any number of clients. Whether it suits a format is worked out once.
pub(crate) struct Offer {
    pub(crate) parcel: Parcel,
    suits: [OnceCell<Result<(), &'static str>>; 3],
}

impl Offer {
    pub(crate) fn new(parcel: Parcel) -> Self {
        Self { parcel, suits: Default::default() }
    }

    pub(crate) fn check(&self, abilities: &Abilities) -> Result<(), &'static str> {
        if matches!(self.parcel, Parcel::Call(_)) && !abilities.takes_calls {
            return Err("the client's protocol cannot match a reply to a request");
        }
        let (message, format) = (self.parcel.message(), abilities.format);
        abilities
            .check_size(message)
            .and_then(|()| *self.suits[format as usize].get_or_init(|| format.check(message)))
    }
}

/// A parcel, and the way back to a router that awaits its confirmation or its reply.
pub(crate) type Queued = (Parcel, Option<Box<Followup>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Waiting for its fence. `outbid` is the highest that has meanwhile claimed the address.
    Pending {
        outbid: Fence,
    },
    Owner(Fence),
    Retired,
}

struct State {
    standing: Standing,
    reception: Reception,
    outbox: VecDeque<Queued>,
    outbox_bytes: usize,
    /// Boxed because it is rare.
    notices: Option<Box<Notices>>,
    driver: Option<Waker>,
}

/// What the driver is told besides deliveries.
#[derive(Default)]
pub(crate) struct Notices {
    pub(crate) posted: Vec<(Post, Result<(), SpoolRefusal>)>,
    /// Each with its weight.
    pub(crate) forwarded: Vec<(Forwarded, usize)>,
    pub(crate) woken: bool,
    /// Its reception has changed, and may take mail that it has passed over.
    pub(crate) takes_more: bool,
    /// The certificates have been reloaded, and the client's may now be revoked.
    pub(crate) reloaded: bool,
    /// The limits or the access rules may have changed.
    pub(crate) reconfigured: bool,
    pub(crate) close: Option<Close>,
}

/// What has come for the driver since it last looked.
pub(crate) struct Inbox {
    pub(crate) deliveries: VecDeque<Queued>,
    pub(crate) notices: Option<Box<Notices>>,
    /// Deliveries were left behind for want of room.
    pub(crate) more: bool,
}

impl Client {
    pub(crate) fn new(presence: Presence, abilities: Abilities, reception: Reception) -> Self {
        let standing = Standing::Pending { outbid: Fence::default() };
        Self {
            scheme: presence.address.scheme(),
            presence,
            abilities,
            state: Mutex::new(State {
                standing,
                reception,
                outbox: VecDeque::new(),
                outbox_bytes: 0,
                notices: None,
                driver: None,
            }),
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        self.state.lock().standing
    }

    pub(crate) fn reception(&self) -> Reception {
        self.state.lock().reception
    }

    /// Returns it with its revision.
    pub(crate) fn set_reception(&self, reception: Reception) -> Reception {
        let current = &mut self.state.lock().reception;
        *current = Reception { revision: current.revision.wrapping_add(1), ..reception };
        *current
    }

    /// As routers are told of it.
    pub(crate) fn login(&self, fence: Fence) -> Login {
        Login::new(&self.presence, fence, self.reception())
    }

    /// A claim to the address with the fence that it has.
    pub(crate) fn claim(&self) -> Option<Claim> {
        Some(Claim {
            reception: self.reception(),
            ..Claim::new(self.presence.clone(), Some(self.fence()?))
        })
    }

    pub(crate) fn outbox_bytes(&self) -> usize {
        self.state.lock().outbox_bytes
    }

    pub(crate) fn fence(&self) -> Option<Fence> {
        match self.standing() {
            Standing::Owner(fence) => Some(fence),
            Standing::Pending { .. } | Standing::Retired => None,
        }
    }

    /// Gives a pending client its fence. Returns the highest rival fence, or `None` if the client
    /// has been retired meanwhile.
    pub(crate) fn promote(&self, fence: Fence) -> Option<Fence> {
        let mut state = self.state.lock();
        let Standing::Pending { outbid } = state.standing else { return None };
        state.standing = Standing::Owner(fence);
        Some(outbid)
    }

    /// Whether the client must give way to a login with this fence. One that has no fence yet
    /// remembers the question.
    pub(crate) fn loses_to(&self, rival: Fence) -> bool {
        match &mut self.state.lock().standing {
            Standing::Pending { outbid } => {
                *outbid = rival.max(*outbid);
                false
            }
            Standing::Owner(fence) => *fence < rival,
            Standing::Retired => false,
        }
    }

    /// Stops taking deliveries, and returns the standing that it had.
    pub(crate) fn retire(&self, close: Option<Close>) -> Standing {
        let mut state = self.state.lock();
        let before = std::mem::replace(&mut state.standing, Standing::Retired);
        if before != Standing::Retired && close.is_some() {
            state.notices.get_or_insert_default().close = close;
            wake_driver(state);
        }
        before
    }

    /// The followup is made only if the parcel is taken.
    pub(crate) fn deliver(
        &self,
        parcel: &Parcel,
        limit: usize,
        followup: impl FnOnce() -> Option<Box<Followup>>,
    ) -> Fate {
        let mut state = self.state.lock();
        match state.standing {
            Standing::Owner(_) => {}
            Standing::Pending { .. } => return Fate::unavailable("the client is logging in"),
            Standing::Retired => return Fate::OFFLINE,
        }
        let bytes = state.outbox_bytes + parcel.message().weight();
        if bytes > limit && state.outbox.len() >= 2 {
            return Fate::unavailable(format!(
                "the client is behind by more than max-unwritten ({limit} bytes)"
            ));
        }
        state.outbox.push_back((parcel.clone(), followup()));
        state.outbox_bytes = bytes;
        wake_driver(state);
        Fate::SENT
    }

    /// Has the driver look at what the store holds for the client.
    pub(crate) fn wake(&self) {
        self.notify(|notices| notices.woken = true);
    }

    pub(crate) fn notify(&self, add: impl FnOnce(&mut Notices)) {
        let mut state = self.state.lock();
        add(state.notices.get_or_insert_default());
        wake_driver(state);
    }

    /// Takes all notices, and deliveries until `room` bytes are used up.
    pub(crate) fn collect(&self, cx: &Context<'_>, room: usize) -> Inbox {
        let mut state = self.state.lock();
        state.driver.get_or_insert_with(|| cx.waker().clone());
        let notices = state.notices.take();
        // What was answered SENT goes out ahead of a close.
        if state.outbox_bytes <= room || state.standing == Standing::Retired {
            state.outbox_bytes = 0;
            return Inbox { deliveries: take(&mut state.outbox), notices, more: false };
        }
        let (mut deliveries, mut taken) = (VecDeque::new(), 0);
        while taken < room
            && let Some(queued) = state.outbox.pop_front()
        {
            taken += queued.0.message().weight();
            deliveries.push_back(queued);
        }
        state.outbox_bytes -= taken;
        Inbox { deliveries, notices, more: true }
    }
}

fn wake_driver(mut state: MutexGuard<'_, State>) {
    let driver = state.driver.take();
    drop(state);
    if let Some(driver) = driver {
        driver.wake();
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::time::SystemTime;

    use trunkline_model::{ConnectionId, Outcome};

    use super::*;

    pub(crate) fn client(address: &str, serial: u64) -> Arc<Client> {
        let connection = ConnectionId { node: "node".parse().unwrap(), serial };
        Arc::new(Client::new(
            Presence {
                address: address.parse().unwrap(),
                connection,
                connected_at: SystemTime::UNIX_EPOCH,
                ip: None,
            },
            Abilities::default(),
            Reception::default(),
        ))
    }

    #[test]
    fn an_eviction_that_overtakes_the_fence_is_remembered() {
        let client = client("pcp://a/b", 1);
        assert!(!client.loses_to(Fence(11)));
        assert_eq!(client.promote(Fence(10)), Some(Fence(11)));
        assert!(client.loses_to(Fence(11)) && !client.loses_to(Fence(10)));
    }

    #[test]
    fn the_outbox_takes_two_messages_of_any_size_and_then_keeps_its_limit() {
        let (client, message) = (
            client("pcp://a/b", 1),
            Arc::new(Message { body: vec![0; 1000].into(), ..Message::default() }),
        );
        let deliver = || client.deliver(&Parcel::Message(message.clone()), 100, || None).outcome;
        assert_eq!(deliver(), Outcome::Unavailable);
        client.promote(Fence(1));
        assert_eq!(
            [deliver(), deliver(), deliver()],
            [Outcome::Sent, Outcome::Sent, Outcome::Unavailable]
        );

        let inbox = client.collect(&Context::from_waker(Waker::noop()), 1);
        assert_eq!((inbox.deliveries.len(), inbox.more, deliver()), (1, true, Outcome::Sent));
        client.retire(None);
        assert_eq!(deliver(), Outcome::Offline);
    }
}
