import pytest
from orm_checks import postgres_database
from sqlalchemy import create_engine, event, make_url, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session, sessionmaker
from store import Base, Item, stock

from unstale.sqlalchemy import attach

BLOCKING = ["sqlite", "psycopg"]
ASYNCHRONOUS = ["aiosqlite", "asyncpg", "psycopg"]


def prepare_sqlite(engine, begins):
    @event.listens_for(engine, "connect")
    def connect(conn, _):
        cursor = conn.cursor()
        for pragma in "journal_mode = wal", "synchronous = off", "foreign_keys = on":
            cursor.execute(f"pragma {pragma}")
        cursor.close()
        if begins:
            conn.isolation_level = None

    # SQLAlchemy's recipe for a transaction that starts when it says so, and not at the first write.
    if begins:
        event.listen(engine, "begin", lambda conn: conn.exec_driver_sql("BEGIN"))


class Database:
    """A stocked database. `plain` is an engine that no cache knows."""

    def __init__(self, request, folder):
        self.driver, _, self._mode = request.param.partition("-")
        self.name = request.param
        self.is_sqlite = "sqlite" in self.driver
        self._engines = []
        if self.is_sqlite:
            self.url = f"sqlite:///{folder}/store.db?timeout=30"
        else:
            self.url = postgres_database(request.getfixturevalue("postgres_url"), "alchemy")
        self.plain = self._open(create_engine, "pysqlite" if self.is_sqlite else "psycopg")
        with Session(self.plain) as session:
            if not self.plain.dialect.has_table(session.connection(), "item"):
                Base.metadata.create_all(session.connection())
                session.execute(text("create view dear as select * from item where cents > 150"))
            stock(session)

    def _open(self, create, driver, **options):
        url = make_url(self.url)
        engine = create(url.set(drivername=f"{url.drivername}+{driver}"), **options)
        if self.is_sqlite:
            prepare_sqlite(getattr(engine, "sync_engine", engine), self._mode == "begin")
        if create is create_engine:
            self._engines.append(engine)
        return engine

    def engine(self, **options):
        return self._open(create_engine, self.driver.replace("sqlite", "pysqlite"), **options)

    def async_engine(self):
        return self._open(create_async_engine, self.driver)

    def close(self):
        for engine in self._engines:
            engine.dispose()


def database_fixture(drivers):
    @pytest.fixture(params=drivers)
    def fixture(request, tmp_path_factory):
        database = Database(request, tmp_path_factory.getbasetemp())
        yield database
        database.close()

    return fixture


db = database_fixture(BLOCKING)
async_db = database_fixture(ASYNCHRONOUS)


@pytest.fixture
def sessions(db, cache):
    factory = sessionmaker(db.engine())
    attach(cache, factory)
    return factory


@pytest.fixture
def session(sessions):
    with sessions() as session:
        yield session


@pytest.fixture
def price(cache, sessions):
    """Reads in the session that it is given, or else in one of its own."""

    @cache.cached(ignore=["session"])
    def price(item_id, session=None):
        if session is None:
            with sessions() as own:
                return price.__wrapped__(item_id, own)
        return getattr(session.get(Item, item_id), "cents", None)

    return price
