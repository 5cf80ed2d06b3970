import socket

import trio

from mcnode.daemon.network import Network
from mcnode.model.address import HostPort


class Resolver(trio.abc.HostnameResolver):
    def __init__(self):
        self.hosts, self.lookups = [], 0

    async def getaddrinfo(self, host, port, *_):
        self.lookups += 1
        if not self.hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (each, port)) for each in self.hosts]

    async def getnameinfo(self, sockaddr, flags):
        raise NotImplementedError


async def test_a_name_is_retried_until_it_resolves_and_answers(autojump_clock, nursery, caplog):
    resolver, reached = Resolver(), set()
    trio.socket.set_custom_hostname_resolver(resolver)
    with Network(HostPort("127.0.0.1", 0), reached.__contains__) as network:
        network.set_addresses({"a": HostPort("a.test", 7447)})
        nursery.start_soon(network.resolve)
        await trio.sleep(60)
        assert network.send("a", b"") is None
        assert caplog.text.count("a.test, does not resolve") == 1

        resolver.hosts, tried = ["127.0.0.2", "127.0.0.3"], set()
        for _ in range(2):
            await trio.sleep(8)
            tried.add(network.found["a"][0])
        assert tried == set(resolver.hosts)

        reached.add("a")
        lookups, address = resolver.lookups, network.found["a"]
        await trio.sleep(600)
        assert (resolver.lookups, network.found["a"]) == (lookups, address)
