"""A service called `shout` that answers each message in capitals.

pip install -r examples/requirements.txt
python examples/backend.py [API-ADDRESS]
"""

import os
import queue
import sys
import time
from pathlib import Path
from typing import Any

import grpc

# Compiled on the fly. A real project would generate the stubs with grpc_tools.protoc.
sys.path.append(str(Path(__file__).resolve().parent.parent / "proto"))
pb, pb_grpc = grpc.protos_and_services("trunkline/v1/relay.proto")

Metadata = list[tuple[str, str]]


def answer(relay: Any, metadata: Metadata, event: Any) -> int:
    """Replies to one event, and returns the verdict on it."""
    if not event.HasField("message"):
        return int(pb.VERDICT_ACCEPT)
    asked = event.message
    reply = pb.Message(service="shout", in_reply_to=asked.id, body=asked.body.upper())
    request = pb.SendRequest(targets=[event.client], message=reply)
    deliveries = relay.Send(request, metadata=metadata, timeout=10).deliveries
    for delivery in deliveries:
        print(f"{delivery.address}: {pb.Outcome.Name(delivery.outcome)}", flush=True)
    # UNAVAILABLE means that nothing was sent, so trying again cannot make a duplicate.
    unsent = any(delivery.outcome == pb.OUTCOME_UNAVAILABLE for delivery in deliveries)
    return int(pb.VERDICT_RETRY if unsent else pb.VERDICT_ACCEPT)


def serve(relay: Any, metadata: Metadata) -> None:
    requests: queue.Queue[Any] = queue.Queue()
    requests.put(pb.ConsumeRequest(subscribe=pb.Subscribe(service="shout")))
    responses = relay.Consume(iter(requests.get, None), metadata=metadata)
    try:
        responses.initial_metadata()
        if responses.is_active():
            print("consuming shout", flush=True)
        for response in responses:
            for event in response.events:
                verdict = answer(relay, metadata, event)
                settle = pb.Settle(event_ids=[event.id], verdict=verdict)
                requests.put(pb.ConsumeRequest(settle=settle))
    finally:
        requests.put(None)


def main() -> None:
    address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051"
    key = os.environ.get("TRUNKLINE_API_KEY")
    metadata = [("authorization", f"Bearer {key}")] if key else []
    relay = pb_grpc.RelayStub(grpc.insecure_channel(address))
    refusals = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
    while True:
        try:
            serve(relay, metadata)
        except grpc.RpcError as error:
            if error.code() in refusals:
                sys.exit(error.details())
            # Routers come and go. Whatever was unsettled is delivered again.
            print(f"consuming again after: {error.details()}", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    main()
