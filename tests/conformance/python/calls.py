"""A read-through call that runs beside the scenario, on a thread or in a task."""

import asyncio
import contextvars
import sys
import threading
from concurrent.futures import Future


class LoaderFailed(Exception):
    pass


class Call:
    """`start` returns once the call has ended, paused in its loader, or begun to wait."""

    def __init__(self, handle, key, options, value=None):
        self.handle, self.key, self.options = handle, key, options
        self.gate = Future()
        self.context = None
        """The loader's, once it runs."""
        if value is not None:
            self.gate.set_result(value)


class ThreadCall(Call):
    def start(self):
        self.outcome, running = Future(), threading.Event()

        def loader():
            self.context = contextvars.copy_context()
            return self.gate.result()

        def run():
            running.set()
            try:
                self.outcome.set_result(self.handle.get_or_load(self.key, loader, **self.options))
            except Exception as error:
                self.outcome.set_exception(error)

        # With no forced switches, this thread runs again only when the other blocks or ends.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(60)
        try:
            threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
            running.wait()
        finally:
            sys.setswitchinterval(interval)

    def cancel(self):
        self.gate.set_exception(LoaderFailed())

    def result(self):
        return self.outcome.result(30)


class TaskCall(Call):
    def start(self):
        async def loader():
            self.context = contextvars.copy_context()
            return await asyncio.wrap_future(self.gate)

        self.loop = asyncio.new_event_loop()
        call = self.handle.aget_or_load(self.key, loader, **self.options)
        self.outcome = self.loop.create_task(call)
        self.loop.run_until_complete(asyncio.sleep(0))
        if self.outcome.done():
            self.loop.close()

    def cancel(self):
        self.outcome.cancel()

    def result(self):
        try:
            if self.outcome.done():
                return self.outcome.result()
            return self.loop.run_until_complete(self.outcome)
        except asyncio.CancelledError:
            raise LoaderFailed from None
        finally:
            self.loop.close()
