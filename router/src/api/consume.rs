//! Opening a `Consume` call.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use trunkline_model::ServiceName;
use trunkline_proto::v1::{ConsumeRequest, ConsumeResponse, consume_request};

use super::{Replies, invalid};
use crate::Router;
use crate::keys::Access;
use crate::spool::Subscription;

/// Most callers subscribe at once, and for them the response's headers mean that the service
/// exists. A caller that waits for the headers before it subscribes gets them after a moment.
pub(super) async fn open(
    router: &Arc<Router>,
    mut requests: Streaming<ConsumeRequest>,
    access: Access,
) -> Result<Replies<ConsumeResponse>, Status> {
    let (responses, stream) = mpsc::channel(2);
    if let Ok(first) = timeout(PROMPT_TIME, requests.message()).await {
        router.tasks.spawn(subscribe(router, &access, first?).await?.run(requests, responses));
        return Ok(ReceiverStream::new(stream).boxed());
    }
    let tardy = router.clone();
    router.tasks.spawn(async move {
        let subscribed = async {
            let first = timeout(SUBSCRIBE_TIME, requests.message()).await;
            subscribe(
                &tardy,
                &access,
                first.map_err(|_| Status::deadline_exceeded("no subscribe came"))??,
            )
            .await
        };
        match subscribed.await {
            Ok(subscription) => subscription.run(requests, responses).await,
            Err(status) => drop(responses.try_send(Err(status))),
        }
    });
    Ok(ReceiverStream::new(stream).boxed())
}

async fn subscribe(
    router: &Arc<Router>,
    access: &Access,
    first: Option<ConsumeRequest>,
) -> Result<Subscription, Status> {
    let Some(consume_request::Kind::Subscribe(subscribe)) = first.and_then(|request| request.kind)
    else {
        return Err(Status::invalid_argument("the first request must be a subscribe"));
    };
    let service: ServiceName =
        subscribe.service.parse().map_err(|error| invalid("subscribe.service", error))?;
    access.require_service(service.as_str())?;
    Subscription::open(router.clone(), service, subscribe.prefetch).await
}

const PROMPT_TIME: Duration = Duration::from_millis(500);
const SUBSCRIBE_TIME: Duration = Duration::from_secs(10);
