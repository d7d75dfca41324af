//! Doing what a session asks for.

use std::sync::Arc;
use std::time::Instant;

use futures_util::{FutureExt, StreamExt};

use trunkline_model::Content;
use trunkline_protocols::{Close, CloseCause, Login, Output};
use trunkline_runtime::Stream;

use super::duties::Duties;
use super::{Done, Driver, Phase, Turn, duties};
use crate::adapters::{Adapter, Request};
use crate::client::Client;
use crate::transport::{Ending, Transport};

impl<A: Adapter, W: Transport<Socket = Stream>> Driver<A, W> {
    pub(super) fn apply(&mut self, turn: &mut Turn<A>) -> Result<(), Ending> {
        for output in turn.out.drain(..) {
            let client = || self.phase.client().cloned();
            match output {
                Output::Frame(frame) => self.wire.queue_frame(frame)?,
                Output::Probe => self.wire.ping(Default::default())?,
                Output::Close(close) => return Err(Ending::ServerClosed(close)),
                Output::Login(login) => self.begin_login(login)?,
                Output::Request(request) => {
                    let (adapter, client) = (self.adapter.clone(), client());
                    self.work.push_back(
                        async move { Done::Answer(adapter.serve(request, client).await) }.boxed(),
                    );
                }
                Output::Follow(request) => {
                    let answers = self.adapter.follow(request, client());
                    self.following = None;
                    self.work.push_back(answers.into_future().map(Done::Followed).boxed());
                }
                Output::Unfollow => self.following = None,
                output => {
                    let not_logged_in = || {
                        Ending::ServerClosed(Close::new(CloseCause::Unexpected, "not logged in"))
                    };
                    let client = self.phase.client().cloned().ok_or_else(not_logged_in)?;
                    self.act_for(&client, output, turn.now);
                }
            }
        }
        Ok(())
    }

    /// The outputs that need a login.
    pub(super) fn act_for(
        &mut self,
        client: &Arc<Client>,
        output: Output<Request<A>>,
        now: Instant,
    ) {
        let rate = self.adapter.node().config.limits.get().message_rate;
        match output {
            Output::Post(_) | Output::Forward(_) => self.intake.handle_message(rate, now),
            Output::Reply { .. } | Output::Confirm(_) => self.intake.handle_answer(rate),
            _ => {}
        }
        match output {
            Output::Post(mut post) => {
                if let Content::Message(message) = &mut post.content {
                    duties::trace_post(&mut self.duties, message, client, now);
                }
                self.posted_bytes += post.content.weight();
                self.adapter.node().post(client, post, now);
            }
            Output::Forward(forward) => {
                self.posted_bytes += self.adapter.node().forward(client, forward, now)
            }
            Output::Reply { call, reply } => {
                self.duties.get_or_insert_default().awaited.handle_reply(call, reply)
            }
            Output::Confirm(number) => {
                if let Some(Duties { awaited, mail, .. }) = self.duties.as_deref_mut() {
                    awaited.handle_acknowledged(number, |letter, size| {
                        mail.handle_confirmed(letter, size)
                    });
                }
            }
            Output::ConfirmOnPong(number) => {
                self.duties.get_or_insert_default().awaited.leave_to_ping(number, &self.counter)
            }
            Output::Subscribe { topic, after } => {
                self.begin_subscribing(client.clone(), topic, after)
            }
            Output::Unsubscribe(topic) => {
                drop(self.duties.get_or_insert_default().topics.remove(&topic))
            }
            _ => {}
        }
    }

    pub(super) fn check_certificate(&mut self) -> Result<(), Ending> {
        match &self.adapter.node().config.client_tls {
            Some(tls) if tls.has_disowned(self.wire.socket()) => Err(Ending::ServerClosed(
                Close::new(CloseCause::CertificateRevoked, "the certificate is revoked"),
            )),
            _ => Ok(()),
        }
    }

    fn begin_login(&mut self, login: Login) -> Result<(), Ending> {
        let Phase::Anonymous { pass, .. } = &self.phase else {
            return Err(Ending::ServerClosed(Close::new(
                CloseCause::Unexpected,
                "already logged in",
            )));
        };
        let (node, ip) = (self.adapter.node().clone(), pass.ip);
        // A reload since the handshake told only those who were logged in.
        let reloaded_at = node.config.client_tls.as_ref().and_then(|tls| *tls.reloads().borrow());
        if reloaded_at.is_some_and(|at| at.elapsed() < 3 * node.config.limits.get().login_time) {
            self.check_certificate()?;
        }
        self.work.push_back(node.log_in(login, ip, A::PROTOCOL).map(Done::Login).boxed());
        Ok(())
    }
}
