# An API that has the node agent verify each request.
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
    def answer(self, scope):
        headers = {name.lower(): self.headers.get_all(name) for name in self.headers}
        verdict = verify({"method": self.command, "url": self.path, "headers": headers, "scope": scope})
        self.send_response(200 if verdict.get("active") else verdict.get("status", 503))
        for member, header in HEADERS.items():
            if member in verdict:
                self.send_header(header, verdict[member])
        self.end_headers()
        if verdict.get("active"):
            self.wfile.write(f"hello, {verdict['sub']}\n".encode())

    def do_GET(self):
        self.answer("orders.read")

    def do_POST(self):
        self.answer("orders.write")

http.server.ThreadingHTTPServer(("0.0.0.0", 8080), Orders).serve_forever()
