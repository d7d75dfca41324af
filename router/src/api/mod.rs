//! The API that backends use: gRPC, with health and reflection beside it, and some of it over `http`.

mod accounts;
mod call;
mod consume;
mod deadline;
mod disconnect;
mod http;
mod inspect;
mod message;
mod presence;
mod send;
mod server;

use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tonic::{Request, Response, Status, Streaming};
use trunkline_proto::v1::relay_server::Relay;
use trunkline_proto::v1::{
    Account, AccountRequest, CallRequest, CallResponse, ConsumeRequest, ConsumeResponse,
    DeadLettersRequest, DisconnectRequest, DisconnectResponse, ListAccountsRequest,
    ListAccountsResponse, ListDeadLettersResponse, ListNodesRequest, ListNodesResponse,
    ListPresenceRequest, ListPresenceResponse, ListSpoolsRequest, ListSpoolsResponse,
    PutAccountRequest, ReadMailboxRequest, ReadMailboxResponse, ReplayDeadLettersResponse,
    SendRequest, SendResponse, SendStreamRequest, SendStreamResponse, WatchPresenceRequest,
    WatchPresenceResponse,
};
use trunkline_runtime::trace::TRACEPARENT;

pub(crate) use self::presence::list as list_presence;
pub(crate) use self::server::serve;
use crate::keys::Access;
use crate::watch::Audience;
use crate::{Right, Router};

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

struct Api(Arc<Router>);

/// What a call's metadata says.
struct Caller {
    access: Access,
    deadline: Option<Instant>,
    traceparent: Option<String>,
}

impl Caller {
    /// Fails unless its key has the right.
    fn of<T>(request: &Request<T>, right: Right) -> Result<Self, Status> {
        let access: &Access = request
            .extensions()
            .get()
            .ok_or_else(|| Status::unauthenticated("no key was checked"))?;
        access.require(right)?;
        let traceparent = request.metadata().get(TRACEPARENT).and_then(|value| value.to_str().ok());
        Ok(Self {
            access: access.clone(),
            deadline: deadline::of(request),
            traceparent: traceparent.map(str::to_owned),
        })
    }
}

impl Api {
    /// A stream lasts only as long as its key.
    fn while_allowed<T: Send + 'static>(
        &self,
        caller: Caller,
        mut replies: Replies<T>,
    ) -> Response<Replies<T>> {
        let mut withdrawal = self.0.clone().withdrawal(caller.access).boxed().fuse();
        Response::new(Box::pin(stream::poll_fn(move |cx| match withdrawal.poll_unpin(cx) {
            Poll::Ready(status) => Poll::Ready(Some(Err(status))),
            Poll::Pending => replies.poll_next_unpin(cx),
        })))
    }

    /// For the calls that reach out to clients.
    fn outbound(&self) -> Result<&Arc<Router>, Status> {
        let refusal = || {
            Status::failed_precondition(
                "this router runs with --role inbound; call one that is outbound",
            )
        };
        self.0.config.role.is_outbound().then_some(&self.0).ok_or_else(refusal)
    }
}

#[tonic::async_trait]
impl Relay for Api {
    type SendStreamStream = Replies<SendStreamResponse>;
    type ConsumeStream = Replies<ConsumeResponse>;
    type WatchPresenceStream = Replies<WatchPresenceResponse>;

    async fn send(&self, request: Request<SendRequest>) -> Reply<SendResponse> {
        let caller = Caller::of(&request, Right::Send)?;
        send::unary(self.outbound()?, request.into_inner(), &caller).await.map(Response::new)
    }

    async fn send_stream(
        &self,
        request: Request<Streaming<SendStreamRequest>>,
    ) -> Reply<Self::SendStreamStream> {
        // A stream's deadline is for the whole of it, not for each send.
        let caller = Caller { deadline: None, ..Caller::of(&request, Right::Send)? };
        Ok(Response::new(send::stream(self.outbound()?, request.into_inner(), caller)))
    }

    async fn call(&self, request: Request<CallRequest>) -> Reply<CallResponse> {
        let caller = Caller::of(&request, Right::Send)?;
        call::call(self.outbound()?, request.into_inner(), &caller).await.map(Response::new)
    }

    async fn consume(
        &self,
        request: Request<Streaming<ConsumeRequest>>,
    ) -> Reply<Self::ConsumeStream> {
        let caller = Caller::of(&request, Right::Consume)?;
        let events = consume::open(&self.0, request.into_inner(), caller.access.clone()).await?;
        Ok(self.while_allowed(caller, events))
    }

    async fn list_presence(
        &self,
        request: Request<ListPresenceRequest>,
    ) -> Reply<ListPresenceResponse> {
        Caller::of(&request, Right::Presence)?;
        presence::list(&self.0, request.into_inner()).await.map(Response::new)
    }

    async fn watch_presence(
        &self,
        request: Request<WatchPresenceRequest>,
    ) -> Reply<Self::WatchPresenceStream> {
        let caller = Caller::of(&request, Right::Presence)?;
        let watch =
            self.0.watch(presence::pattern(&request.get_ref().pattern)?, Audience::Backends)?;
        Ok(self.while_allowed(caller, stream::poll_fn(move |cx| watch.poll_next(cx)).boxed()))
    }

    async fn disconnect(&self, request: Request<DisconnectRequest>) -> Reply<DisconnectResponse> {
        Caller::of(&request, Right::Admin)?;
        disconnect::disconnect(self.outbound()?, request.into_inner()).await.map(Response::new)
    }

    async fn put_account(&self, request: Request<PutAccountRequest>) -> Reply<Account> {
        Caller::of(&request, Right::Admin)?;
        accounts::put(&self.0, request.into_inner()).await.map(Response::new)
    }

    async fn get_account(&self, request: Request<AccountRequest>) -> Reply<Account> {
        Caller::of(&request, Right::Admin)?;
        accounts::get(&self.0, &request.get_ref().address).await.map(Response::new)
    }

    async fn delete_account(&self, request: Request<AccountRequest>) -> Reply<Account> {
        Caller::of(&request, Right::Admin)?;
        accounts::delete(self.outbound()?, &request.get_ref().address).await.map(Response::new)
    }

    async fn list_accounts(
        &self,
        request: Request<ListAccountsRequest>,
    ) -> Reply<ListAccountsResponse> {
        Caller::of(&request, Right::Admin)?;
        accounts::list(&self.0, &request.get_ref().page_token).await.map(Response::new)
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        Caller::of(&request, Right::Admin)?;
        Ok(Response::new(ListNodesResponse { nodes: inspect::nodes(&self.0) }))
    }

    async fn read_mailbox(
        &self,
        request: Request<ReadMailboxRequest>,
    ) -> Reply<ReadMailboxResponse> {
        Caller::of(&request, Right::Admin)?;
        Ok(Response::new(ReadMailboxResponse {
            letters: inspect::mailbox(&self.0, request.get_ref()).await?,
        }))
    }

    async fn list_spools(&self, request: Request<ListSpoolsRequest>) -> Reply<ListSpoolsResponse> {
        Caller::of(&request, Right::Admin)?;
        Ok(Response::new(ListSpoolsResponse { spools: inspect::spools(&self.0).await? }))
    }

    async fn list_dead_letters(
        &self,
        request: Request<DeadLettersRequest>,
    ) -> Reply<ListDeadLettersResponse> {
        Caller::of(&request, Right::Admin)?;
        Ok(Response::new(ListDeadLettersResponse {
            letters: inspect::dead_letters(&self.0, request.get_ref()).await?,
        }))
    }

    async fn replay_dead_letters(
        &self,
        request: Request<DeadLettersRequest>,
    ) -> Reply<ReplayDeadLettersResponse> {
        Caller::of(&request, Right::Admin)?;
        Ok(Response::new(ReplayDeadLettersResponse {
            replayed: inspect::replay(&self.0, request.get_ref()).await?,
        }))
    }
}

fn invalid(field: &str, error: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("{field}: {error}"))
}

fn unavailable(error: impl std::fmt::Display) -> Status {
    Status::unavailable(error.to_string())
}
