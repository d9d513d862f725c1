# Calls the URL in its argument, with headers from the node agent.
import http.client, json, os, socket, ssl, sys
from urllib.request import Request, urlopen

SOCKET = os.environ.get("LANYARD_SOCKET", "/var/run/lanyard/api.sock")

def authorized(method, url):
    node_agent = http.client.HTTPConnection("lanyard")
    node_agent.sock = socket.socket(socket.AF_UNIX)
    node_agent.sock.connect(SOCKET)
    node_agent.request("POST", "/v1/headers", json.dumps({"method": method, "url": url}))
    response = node_agent.getresponse()
    answer = json.load(response)
    node_agent.close()
    if response.status != 200:
        raise RuntimeError(answer["error_description"])
    request = Request(url, method=method)
    for name, value in answer.items():
        request.add_unredirected_header(name, value)
    return request

pods = ssl.create_default_context(cafile=os.path.join(os.path.dirname(SOCKET), "workload-ca.crt"))
print(urlopen(authorized("GET", sys.argv[1]), context=pods).read().decode())
