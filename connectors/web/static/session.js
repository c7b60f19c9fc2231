// Asking the agent, and signing in to it. The token is sent once, and no script can read the cookie that comes back.

const TIMEOUT_MS = 20_000;
let tokenWanted = null; // why, while the form is shown

async function ask(path, body = undefined, timeout = TIMEOUT_MS) {
  // Not relative to the address bar, which may hold a password that fetch would refuse.
  const response = await fetch(new URL(path, location.origin + location.pathname), {
    method: body ? "POST" : "GET",
    headers: { "X-Metercast-Page": "1", ...(body && { "Content-Type": "application/json" }) },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(timeout),
  }).catch(() => Promise.reject(new Error("The agent does not answer.")));
  if (response.ok) return response.json();
  const [text, type] = [await response.text(), response.headers.get("content-type") ?? ""];
  const cause = type.includes("json") ? JSON.parse(text).detail : type.includes("plain") ? text.slice(0, 200) : null;
  const said = typeof cause === "string" ? cause.trim() : `The server answered ${response.status}.`;
  throw Object.assign(new Error(said), { status: response.status });
}

function askForToken(why) {
  if (tokenWanted !== null) return;
  tokenWanted = why;
  draw();
  byId("main").querySelector("[type=password]").focus();
}

function signInForm() {
  const input = html("input", { type: "password", name: "token", autocomplete: "current-password", required: "" });
  const problem = html("p.bad", { role: "alert" });
  setText(problem, tokenWanted);
  const wantsToWrite = Boolean(live.status);
  async function leave() {
    tokenWanted = null;
    await refresh();
    draw();
    byId("main").focus();
  }
  async function submit(event) {
    event.preventDefault();
    try {
      await ask("session", { token: input.value });
      const status = await ask("page/status").catch((error) =>
        Promise.reject(
          error.status === 401 ? new Error("The token is right, but this browser did not keep the cookie.") : error,
        ),
      );
      if (wantsToWrite && status.is_writable && !status.may_write) throw new Error("That token only reads.");
      await leave();
    } catch (error) {
      setText(problem, error.message);
      input.select();
    }
  }
  return html(
    "form.card.message",
    { submit },
    html("h1", {}, "Sign in"),
    problem,
    html("input", { name: "username", value: "metercast", autocomplete: "username", hidden: "" }), // for password managers
    field("Token", input),
    html("div.tools", {}, html("button.main", { type: "submit" }, "Sign in"), wantsToWrite && button("Back", leave)),
    note(
      withCode(
        `It is ${wantsToWrite ? "`web.write_token`" : "`web.token` or `web.write_token`"} in the agent's config. You stay signed in for 30 days.`,
      ),
    ),
  );
}

async function signOut() {
  await ask("session", { token: null });
  marking = null;
  await refresh();
}
