/** Opens a file in headless Chromium, through the DevTools protocol. */
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { pathToFileURL } from "node:url";
import { tempFolder } from "../../support/runs.ts";

/** The page, with every address that it asked for and everything that the browser complained of. */
export async function openPage(chromium, file) {
  const child = new Deno.Command(chromium, {
    args: [
      ...["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"],
      ...["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"],
      ...["--remote-debugging-port=0", `--user-data-dir=${join(tempFolder(), "profile")}`, "--window-size=1100,900"],
      ...(process.getuid?.() === 0 ? ["--no-sandbox"] : []),
    ],
    stdout: "null",
    stderr: "piped",
  }).spawn();
  const log = createInterface({ input: Readable.from(child.stderr) });
  const closed = new Promise((resolve) => log.on("close", resolve));
  const address = await new Promise((resolve, reject) => {
    const lines = [];
    log.on(
      "line",
      (line) => (line.startsWith("DevTools listening") ? resolve(line.split(" ").at(-1)) : lines.push(line)),
    );
    closed.then(() => reject(new Error(`Chromium did not start:\n${lines.join("\n")}`)));
  });
  const socket = new WebSocket(address);
  await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }));

  const requests = [];
  const complaints = [];
  const replies = [];
  const loaded = Promise.withResolvers();
  socket.onmessage = ({ data }) => {
    const { id, result, error, method, params } = JSON.parse(data);
    if (error) replies[id].reject(new Error(error.message));
    else if (result) replies[id].resolve(result);
    else if (method === "Network.requestWillBeSent") requests.push(params.request.url);
    else if (method === "Log.entryAdded") complaints.push(params.entry.text);
    else if (method === "Page.loadEventFired") loaded.resolve();
  };
  const send = (method, params = {}, sessionId = undefined) => {
    const id = replies.push(Promise.withResolvers()) - 1;
    socket.send(JSON.stringify({ id, method, params, sessionId }));
    return replies[id].promise;
  };
  const { targetId } = await send("Target.createTarget", { url: "about:blank" });
  const { sessionId } = await send("Target.attachToTarget", { targetId, flatten: true });
  for (const domain of ["Network", "Log", "Page"]) await send(`${domain}.enable`, {}, sessionId);
  await send("Page.navigate", { url: pathToFileURL(file).href }, sessionId);
  await loaded.promise;
  return {
    requests,
    complaints,
    /** What a function returns when it is run in the page. */
    async evaluate(code) {
      const expression = `(${code})()`;
      const { result, exceptionDetails } = await send(
        "Runtime.evaluate",
        { expression, returnByValue: true },
        sessionId,
      );
      if (exceptionDetails) throw new Error(result.description);
      return result.value;
    },
    async [Symbol.asyncDispose]() {
      const gone = new Promise((resolve) => socket.onclose = resolve);
      send("Browser.close");
      await Promise.all([gone, closed, child.status]);
    },
  };
}
