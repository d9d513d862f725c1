# An API that has the node agent verify each request, by the routes of its ProtectedResource.
import http.client, http.server, json, os, socket

HEADERS = {"www_authenticate": "WWW-Authenticate", "dpop_nonce": "DPoP-Nonce",
           "attestation_challenge": "OAuth-Client-Attestation-Challenge"}

def verify(request):
    node_agent = http.client.HTTPConnection("lanyard")
    with socket.socket(socket.AF_UNIX) as node_agent.sock:
        node_agent.sock.connect(os.environ.get("LANYARD_SOCKET", "/var/run/lanyard/api.sock"))
        node_agent.request("POST", "/v1/verify", json.dumps(request))
        return json.load(node_agent.getresponse())

class Orders(http.server.BaseHTTPRequestHandler):
    def answer(self):
        headers = {name.lower(): self.headers.get_all(name) for name in self.headers}
        verdict = verify({"method": self.command, "url": self.path, "headers": headers})
        serve = verdict.get("active") or verdict.get("pass_through")
        self.send_response(200 if serve else verdict.get("status", 503))
        for member, header in HEADERS.items():
            if member in verdict:
                self.send_header(header, verdict[member])
        self.end_headers()
        if serve:
            caller = verdict["sub"] if verdict.get("active") else "stranger"
            self.wfile.write(f"hello, {caller}\n".encode())

    do_GET = do_POST = answer

http.server.ThreadingHTTPServer(("0.0.0.0", 8080), Orders).serve_forever()
