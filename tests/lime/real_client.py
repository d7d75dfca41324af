"""The unmodified Python client, against two nodes: real_client.py GUEST-URL ACCOUNT-URL"""

import asyncio
import base64
import sys

from lime_python import (
    ClientChannel,
    Command,
    GuestAuthentication,
    Message,
    Notification,
    PlainAuthentication,
)
from lime_transport_websocket import WebSocketTransport


async def connect(url, identity, authentication):
    transport = WebSocketTransport()
    channel = ClientChannel(transport)
    channel.messages, channel.notifications = asyncio.Queue(), asyncio.Queue()
    channel.on_message = channel.messages.put_nowait
    channel.on_notification = channel.notifications.put_nowait
    await transport.open_async(url)
    session = await channel.establish_session_async(
        None, None, identity, authentication, "py"
    )
    assert session.state == "established", session
    return channel


async def command(channel, method, uri, name=None, resource=None):
    mime = name and f"application/vnd.lime.{name}+json"
    response = await channel.process_command_async(
        Command(method, uri, mime, resource), 30
    )
    assert response.status == "success", response.reason
    return response.resource


async def events(channel, count):
    return [(await channel.notifications.get()).event for _ in range(count)]


async def main(guest_url, account_url):
    password = PlainAuthentication(base64.b64encode(b"secret").decode())
    guest = await connect(guest_url, "anyone@example.test", GuestAuthentication())
    ana = await connect(account_url, "ana@example.test", password)
    assert ana.local_node == "ana@example.test/py"
    await command(ana, "set", "/presence", "presence", {"status": "available"})
    wanted = {"events": ["accepted", "dispatched", "consumed", "failed"]}
    await command(guest, "set", "/receipt", "receipt", wanted)

    guest.send_message(Message("text/plain", "olá 🍋", to="ana"))
    message = await ana.messages.get()
    assert (message.content, message.from_n) == ("olá 🍋", guest.local_node)
    ana.send_notification(Notification("consumed", id=message.id, to=message.from_n))
    assert await events(guest, 3) == ["accepted", "dispatched", "consumed"]

    ana.send_message(Message("application/json", {"n": 2**70}, to=guest.local_node))
    assert (await guest.messages.get()).content == {"n": 2**70}
    guest.send_message(Message("text/plain", "?", to="nobody"))
    assert await events(guest, 2) == ["accepted", "failed"]

    assert await command(guest, "get", "/ping") == {}
    await command(ana, "set", "/contacts", "contact", {"identity": "bo@example.test"})
    assert (await command(ana, "get", "/contacts"))["items"] == [
        {"identity": "bo@example.test"}
    ]
    ping = Command("get", "/ping", to=guest.local_node)
    assert (await ana.process_command_async(ping, 30)).status == "success"

    for channel in guest, ana:
        assert (await channel.send_finishing_session_async()).state == "finished"
    print("done")


asyncio.run(asyncio.wait_for(main(*sys.argv[1:]), 35))
