// Calls the URL in its argument, with headers from the node agent.
// For an https URL, set NODE_EXTRA_CA_CERTS to the workload-ca.crt beside the socket.
import { once } from "node:events";
import http from "node:http";
import { json } from "node:stream/consumers";

async function headersFor(method, url) {
  const socketPath = process.env.LANYARD_SOCKET ?? "/var/run/lanyard/api.sock";
  const request = http.request({ socketPath, method: "POST", path: "/v1/headers" });
  const [response] = await once(request.end(JSON.stringify({ method, url })), "response");
  const answer = await json(response);
  if (response.statusCode !== 200) throw new Error(answer.error_description);
  return answer;
}

const url = process.argv[2];
const response = await fetch(url, { headers: await headersFor("GET", url), redirect: "error" });
console.log(await response.text());
