//! What a session keeps in the store besides its mail: its open requests (`r<id>`) and its topics (`t<name>`).

use std::collections::BTreeMap;
use std::mem::take;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use trunkline_model::{Address, Content, SessionFacts, TopicName, Write, header};

use super::inbox::OpenRequest;
use super::{MatsSession, Request, Saved, Stage};
use crate::json::to_json;
use crate::matssocket::incoming::Kind;
use crate::{CloseCause, Output, Outputs, Post};

pub(super) struct Saving {
    pub(super) facts: SessionFacts,
    changes: BTreeMap<String, Option<Bytes>>,
    /// Posts that wait for the save in which their requests are.
    staged: Vec<Post>,
    underway: Option<Box<(Write, Vec<Post>)>>,
    save_at: Option<Instant>,
    renew_at: Option<Instant>,
}

impl Saving {
    pub(super) fn new(active_at: SystemTime) -> Self {
        let facts = SessionFacts {
            app_name: String::new(),
            app_version: String::new(),
            takes_calls: false,
            secret: Vec::new(),
            active_at,
        };
        Self {
            facts,
            changes: BTreeMap::new(),
            staged: Vec::new(),
            underway: None,
            save_at: None,
            renew_at: None,
        }
    }

    /// A session that is resumed may be near its end.
    pub(super) fn attach(&mut self, is_resumed: bool, life: Duration, now: Instant) {
        self.renew_at = Some(if is_resumed { now } else { now + renewal_time(life) });
    }

    pub(super) fn is_attached(&self) -> bool {
        self.renew_at.is_some()
    }

    pub(super) fn stage(&mut self, post: Post) {
        self.staged.push(post);
    }

    pub(super) fn due_at(&self) -> Option<Instant> {
        self.save_at.into_iter().chain(self.renew_at).min()
    }

    pub(super) fn touch_if_changed(&mut self, now: Instant) {
        if !self.changes.is_empty() {
            self.save_at.get_or_insert(now + LAZINESS);
        }
    }

    pub(super) fn put_topic(&mut self, topic: &TopicName, is_subscribed: bool, now: Instant) {
        self.changes.insert(format!("t{}", topic.as_str()), is_subscribed.then(Bytes::new));
        self.save_at = Some(now);
    }

    /// The session's time counts from the end of its socket.
    pub(super) fn last_request(&mut self, session: Address, life: Duration) -> Request {
        let mut changes =
            self.underway.take().map(|underway| underway.0.changes).unwrap_or_default();
        changes.append(&mut self.changes);
        Request::Save {
            session,
            facts: self.facts.clone(),
            write: Write { changes, ..Write::default() }.lasting(life),
            events: Vec::new(),
        }
    }
}

impl MatsSession {
    pub(super) fn restore(&mut self, records: BTreeMap<String, Bytes>, now: Instant) {
        for (key, value) in records {
            match key.split_at_checked(1) {
                Some(("r", id)) => self
                    .inbox
                    .requests
                    .extend(serde_json::from_slice(&value).map(|request| (id.to_owned(), request))),
                Some(("t", name)) => self.topics.saved.extend(TopicName::new(name)),
                _ => {}
            }
        }
        // Their replies may be in the mailbox.
        if !self.inbox.requests.is_empty() {
            self.inbox.sweep_by(now + LAZINESS * 2);
        }
    }

    pub(super) fn put_request(&mut self, id: &str, request: Option<OpenRequest>) {
        let json = request.as_ref().map(|request| to_json(request).into());
        let before = match request {
            Some(request) => self.inbox.requests.insert(id.to_owned(), request),
            None => self.inbox.requests.remove(id),
        };
        if before.is_some() || json.is_some() {
            self.saving.changes.insert(format!("r{id}"), json);
        }
    }

    pub(super) fn note_activity(&mut self, now: Instant) {
        self.saving.facts.active_at = (self.config.wall_clock)();
        self.saving.save_at.get_or_insert(now + LAZINESS);
    }

    pub(super) fn save_if_due(&mut self, now: Instant, out: &mut Outputs<Self>) {
        let (saving, life) = (&mut self.saving, self.config.limits.get().session_time);
        saving.touch_if_changed(now);
        // On a new session, nothing can be a repeat from an earlier socket.
        let events: Vec<_> = saving
            .staged
            .iter()
            .filter(|_| self.is_resumed)
            .filter_map(|post| post.event_id.clone())
            .collect();
        let is_urgent = !events.is_empty() || saving.staged.iter().any(|post| post.expects_reply);
        let Some(session) = self
            .address
            .clone()
            .filter(|_| is_urgent || saving.due_at().is_some_and(|at| at <= now))
        else {
            return out.extend(take(&mut saving.staged).into_iter().map(Output::Post));
        };
        let renews = saving.renew_at.is_some_and(|at| at <= now);
        if renews {
            saving.renew_at = Some(now + renewal_time(life));
        }
        let write = Write {
            changes: take(&mut saving.changes),
            life: renews.then_some(life),
            ..Write::default()
        };
        (saving.save_at, saving.underway) =
            (None, Some((write.clone(), take(&mut saving.staged)).into()));
        let facts = saving.facts.clone();
        self.ask(Request::Save { session, facts, write, events }, out);
    }

    pub(super) fn finish_saving(
        &mut self,
        saved: Option<Saved>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let Some((mut write, posts)) = self.saving.underway.take().map(|underway| *underway) else {
            return;
        };
        match saved {
            // A verdict that there is already comes with the mail.
            Some(Saved::Done(judged)) => out.extend(
                posts
                    .into_iter()
                    .filter(|post| post.event_id.as_ref().is_none_or(|id| !judged.contains(id)))
                    .map(Output::Post),
            ),
            Some(Saved::SessionEnded) => {
                self.close(CloseCause::SessionLost, "the session has ended", out)
            }
            None => {
                write.changes.append(&mut self.saving.changes);
                (self.saving.changes, self.saving.save_at) = (write.changes, Some(now + LAZINESS));
                self.saving.renew_at = write.life.map(|_| now + LAZINESS).or(self.saving.renew_at);
                for post in posts {
                    if let Content::Message(message) = post.content {
                        self.defer(
                            &message.id,
                            message.header(header::TRACE_ID).unwrap_or_default(),
                            "the store cannot be reached",
                            out,
                        );
                    }
                }
            }
        }
    }

    /// For a connection that is ending, and can wait for nothing.
    pub(super) fn post_what_is_left(&mut self, now: Instant, out: &mut Outputs<Self>) {
        // No token can be checked now, and what follows an unchecked one may be another user's.
        for envelope in take(&mut self.queue) {
            self.authority.note_unchecked(&envelope);
            if matches!((&self.stage, envelope.kind), (Stage::Open, Kind::Send | Kind::Request))
                && self.authority.vouches(now)
            {
                self.take_message(envelope, now, out);
            }
        }
        let underway = self.saving.underway.iter_mut().flat_map(|underway| take(&mut underway.1));
        out.extend(underway.chain(take(&mut self.saving.staged)).map(Output::Post));
    }
}

fn renewal_time(life: Duration) -> Duration {
    (life / 4).min(Duration::from_secs(600))
}

/// How long a change that nothing depends on may wait for another to share its write.
const LAZINESS: Duration = Duration::from_secs(1);
