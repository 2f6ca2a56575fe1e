"""For uvicorn."""

from mdx_config import Monitor

config = Monitor("config")


async def application(scope, receive, send):
    raise NotImplementedError
