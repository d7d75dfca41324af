"""Works the console or the demo in Chromium, for browser.rs, which reads what is printed."""

import re
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

which, origin, key, markup, screenshots = sys.argv[1:]
ABSENT = "device://00000000-0000-4000-8000-000000000000"
expect.set_options(timeout=30_000)
faults = []


def visit(context, path):
    page = context.new_page()
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on(
        "request",
        lambda request: request.url.startswith(origin) or faults.append(request),
    )
    page.goto(origin + path)
    return page


def enter(page, field, text):
    page.fill(field, text)
    page.press(field, "Enter")


def console(context):
    page = visit(context, "/")
    enter(page, "#key", "wrong")
    expect(page.locator("#status")).to_contain_text("key")
    expect(page.locator("main")).to_be_hidden()
    enter(page, "#key", key)
    print("signed in")
    expect(page.locator("#connections")).to_have_text("8")
    expect(page.locator("#nodes").get_by_text("linked")).to_have_count(3)
    expect(page.locator("#spools tbody td")).to_contain_text(["shop", "1"])
    expect(page.locator("#rate")).to_have_text(re.compile("[1-9]"))
    expect(page.locator("#latency")).to_contain_text("≤")

    enter(page, "#pattern", "mats://*")
    expect(page.locator("#clients")).to_contain_text(markup)
    enter(page, "#pattern", ABSENT)
    expect(page.locator("#mailbox")).to_contain_text(markup)
    page.fill("#targets", f"device://*\n{ABSENT}\n{markup}")
    enter(page, "#service", "shop")
    for text in ["sent", "offline", "rejected", markup]:
        expect(page.locator("#deliveries")).to_contain_text(text)
    expect(page.locator("img")).to_have_count(0)
    print("searched")

    print("kill a node")
    expect(page.locator("#connections")).to_have_text("6")
    expect(page.locator("#nodes tbody tr")).to_have_count(2)
    enter(page, "#pattern", "device://*")
    page.locator("#clients button").first.click()
    page.fill("#body", "Your order has shipped")
    page.fill("#targets", page.input_value("#targets") + f"\n{ABSENT}")
    enter(page, "#ttl", "10m")
    expect(page.locator("#deliveries")).to_contain_text("stored")
    page.screenshot(path=f"{screenshots}/console.png", full_page=True)

    print("kill the router")
    expect(page.locator("#status")).to_contain_text("does not answer")
    print("start the router")
    expect(page.locator("#status")).to_contain_text("Live")


def demo(context):
    tabs = [visit(context, "/demo") for _ in range(2)]

    def all_say(status):
        for tab in tabs:
            expect(tab.locator("#status")).to_have_text(re.compile(f"^{status}"))

    def talk(speaker, text):
        enter(speaker, "#text", text)
        for tab in tabs:
            expect(tab.locator("#lines li", has_text=text)).to_have_count(1)

    all_say("Connected")
    print("connected")
    commands = [tab.inner_text("#command") for tab in tabs]
    assert commands[0] != commands[1], "each tab is a device of its own"
    talk(tabs[0], "Is anyone there?")
    talk(tabs[1], markup)
    expect(tabs[0].locator("img")).to_have_count(0)

    print("kill the node")
    all_say("Not connected")
    print("start the node")
    all_say("Connected")
    talk(tabs[1], "Still here.")
    assert commands == [tab.inner_text("#command") for tab in tabs], (
        "they keep their ids"
    )
    tabs[0].screenshot(path=f"{screenshots}/demo.png")


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    {"console": console, "demo": demo}[which](browser.new_context())
    assert not faults, faults
