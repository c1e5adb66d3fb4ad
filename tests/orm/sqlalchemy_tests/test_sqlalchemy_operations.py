"""Every kind of read, cached with no tags, against every kind of write."""

import contextlib
import importlib
import random
import uuid

import pytest
from orm_checks import SEEDS, UndoError, elsewhere
from sqlalchemy import delete, exists, func, insert, literal, or_, select, text, union, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, aliased, joinedload, selectinload, with_polymorphic
from store import NOON, Gift, Item, Label, Maker, Review, Sale, Shelf, Tool, dear, item_label, stock

from unstale.sqlalchemy import EntityCache

items = select(Item).order_by(Item.id)
other = aliased(Item)
best = select(func.max(Review.stars).label("stars")).cte("item_review")


def rows(session, query):
    return sorted(map(tuple, session.execute(query)), key=repr)


def of(instance, *path):
    for name in path:
        instance = instance and getattr(instance, name)
    return instance


READS = {
    "get": lambda s, n: of(s.get(Item, n), "cents"),
    "get a later row": lambda s, n: of(s.get(Item, n + 4), "name"),
    "select by key": lambda s, n: rows(s, select(Item.cents).filter_by(id=n)),
    "legacy query": lambda s, n: s.query(Item).filter(Item.id.in_([n, n + 4])).count(),
    "key or price": lambda s, n: rows(
        s, select(Item.id).where(or_(Item.id == n, Item.cents > 250))
    ),
    "text key": lambda s, n: of(s.get(Label, ["x", "new", "Sale", "sale"][n - 1]), "weight"),
    "uuid key": lambda s, n: of(s.get(Review, uuid.UUID(int=n)), "stars"),
    "composite key": lambda s, n: of(s.get(Shelf, ("a", n)), "load"),
    "part of a key": lambda s, n: rows(s, select(Shelf.load).filter_by(level=n)),
    "timestamp key": lambda s, n: of(s.get(Sale, (1, NOON)), "cents"),
    "deferred": lambda s, n: of(s.get(Item, n), "story"),
    "lazy": lambda s, n: of(s.get(Item, n), "maker", "name"),
    "foreign key": lambda s, n: of(s.get(Item, n), "maker_id"),
    "column property": lambda s, n: of(s.get(Maker, n % 2 + 1), "item_count"),
    "association": lambda s, n: [each.code for each in of(s.get(Item, n), "labels") or ()],
    "association rows": lambda s, n: rows(s, select(item_label).filter_by(item_id=n, code="new")),
    "joined": lambda s, n: [
        of(each, "maker", "name") for each in s.scalars(items.options(joinedload(Item.maker)))
    ],
    "select in": lambda s, n: [
        [(label.code, label.weight) for label in each.labels]
        for each in s.scalars(items.options(selectinload(Item.labels)))
    ],
    "child": lambda s, n: (of(s.get(Tool, n), "cents"), of(s.get(Tool, n), "volts")),
    "child through parent": lambda s, n: getattr(s.get(Item, n), "volts", None),
    "polymorphic": lambda s, n: sorted(
        getattr(each, "volts", -1) for each in s.scalars(select(with_polymorphic(Item, "*")))
    ),
    "single table": lambda s, n: of(s.get(Gift, n), "cents"),
    "self join": lambda s, n: rows(
        s, select(other.id).join(Item, other.cents > Item.cents).where(Item.id == n)
    ),
    "exists": lambda s, n: s.scalar(select(exists().where(Review.stars > n))),
    "cte": lambda s, n: rows(s, select(best.c.stars)),
    "union": lambda s, n: rows(s, union(select(Item.name).filter_by(id=n), select(Maker.name))),
    "text fragment": lambda s, n: rows(
        s, select(Item.id).filter_by(id=n).where(text("(select max(stars) from review) < 9"))
    ),
    "text that escapes": lambda s, n: rows(
        s, select(Item.cents).filter_by(id=n).where(text("1 = 1 or 1 = 1"))
    ),
    "view": lambda s, n: rows(s, select(dear).filter_by(id=n)),
    "streamed": lambda s, n: [
        each.cents for each in s.scalars(items.execution_options(yield_per=2))
    ],
    "core": lambda s, n: rows(s.connection(), select(Item.__table__.c.cents)),
}
ENTITIES = {
    "Item": (Item, lambda n: n, ["cents", "name", "maker_id", "story", "volts", "__class__"]),
    "Tool": (Tool, lambda n: n, ["cents", "volts"]),
    "Maker": (Maker, lambda n: n % 2 + 1, ["name", "item_count"]),
    "Shelf": (Shelf, lambda n: ("a", n), ["load"]),
}


def change(instance, **values):
    for name, value in values.items() if instance else ():
        setattr(instance, name, value)


def remove(session, instance):
    if instance:
        session.delete(instance)


def upsert(session, n, value):
    dialect = importlib.import_module(f"sqlalchemy.dialects.{session.bind.name}")
    adding = dialect.insert(Item.__table__).values(id=value, name=f"item {n}")
    session.execute(adding.on_conflict_do_update(index_elements=["name"], set_={"cents": value}))


def label(session, n, value):
    item, sale = session.get(Item, n), session.get(Label, "Sale")
    if item:
        item.labels = [] if sale in item.labels else [sale]


def raw_cursor(session, n, value):
    with contextlib.closing(session.connection().connection.cursor()) as cursor:
        cursor.execute(f"update item set cents = {value} where id = {n}")


WRITES = {
    "set": lambda s, n, v: change(s.get(Item, n), cents=v, story=f"{v}"),
    "set an expression": lambda s, n, v: change(s.get(Item, n), cents=Item.cents + 1),
    "set several": lambda s, n, v: [change(each, cents=v) for each in s.scalars(items).all()],
    "set a child": lambda s, n, v: change(s.get(Tool, 4), volts=v),
    "set by composite key": lambda s, n, v: change(s.get(Shelf, ("a", n)), load=v),
    "set by timestamp": lambda s, n, v: change(s.get(Sale, (1, NOON)), cents=v),
    "change a key": lambda s, n, v: change(s.get(Shelf, ("a", n)), level=5 - n),
    "change a key that cascades": lambda s, n, v: change(s.get(Label, "new"), code="x"),
    "add": lambda s, n, v: s.add(Item(name=f"new {v}")),
    "add several": lambda s, n, v: s.add_all(Tool(name=f"{v} {k}") for k in range(4)),
    "add by key": lambda s, n, v: s.merge(Label(code=["sale", "x"][n % 2], weight=v)),
    "add to a collection": lambda s, n, v: (
        (item := s.get(Item, n)) and item.reviews.append(Review(stars=v))
    ),
    "label": label,
    "move": lambda s, n, v: change(s.get(Item, n), maker=s.get(Maker, 1)),
    "delete": lambda s, n, v: remove(s, s.get(Item, n)),
    "delete a maker": lambda s, n, v: remove(s, s.get(Maker, n % 2 + 1)),
    "bulk update": lambda s, n, v: s.execute(update(Item).where(Item.cents < 350).values(cents=v)),
    "bulk update by key": lambda s, n, v: (
        s.get(Item, n) and s.execute(update(Item), [{"id": n, "cents": v}])
    ),
    "bulk insert": lambda s, n, v: s.execute(insert(Item), [{"name": f"{v} {k}"} for k in (1, 2)]),
    "insert several values": lambda s, n, v: s.execute(
        insert(Item.__table__).values([{"name": f"{v} {k}"} for k in range(4)])
    ),
    "insert returning": lambda s, n, v: s.scalar(insert(Item).values(name=v).returning(Item.cents)),
    "insert from select": lambda s, n, v: s.execute(
        insert(Item.__table__).from_select(["name"], select(Maker.name + literal(f"{v}")))
    ),
    "upsert": upsert,
    "core delete": lambda s, n, v: s.connection().execute(delete(Item.__table__).filter_by(id=n)),
    "text": lambda s, n, v: s.execute(text("update item set cents = :v where id = 1"), {"v": v}),
    "driver sql": lambda s, n, v: s.connection().exec_driver_sql(f"update maker set name = '{v}'"),
    "raw cursor": raw_cursor,
}


class Reader:
    def __init__(self, cache):
        self.cached = cache.cached(ignore=["session"])(self.uncached)
        self.entities = {name: EntityCache(cache, each[0]) for name, each in ENTITIES.items()}

    def uncached(self, session, name, n):
        if name in READS:
            return READS[name](session, n)
        return self._entity(name, n, lambda pk: session.get(ENTITIES[name][0], pk))

    def _entity(self, name, n, get):
        _, key, attributes = ENTITIES[name]
        instance = get(key(n))
        return [getattr(instance, attribute, None) for attribute in attributes]

    def read(self, session, name, n):
        if name in READS:
            return self.cached(session, name, n)
        return self._entity(name, n, lambda pk: self.entities[name].get(session, pk))


ON_THE_TOOL = {"child", "child through parent", "Tool", "view"}
EVERY_READ = [(name, 4 if name in ON_THE_TOOL else 1) for name in [*READS, *ENTITIES]]


def test_each_write_reaches_every_read(db, cache, sessions):
    reader = Reader(cache)

    def read_all(open_session, read):
        with open_session() as session:
            return [(read(session, *each), session.expunge_all())[0] for each in EVERY_READ]

    original = read_all(sessions, reader.read)
    for name, write in WRITES.items():
        assert len(cache) >= len(EVERY_READ)
        with sessions.begin() as session:
            write(session, 1, 777)
        expected = read_all(lambda: Session(db.plain), reader.uncached)
        assert read_all(sessions, reader.read) == expected != original, name
        with sessions() as session:
            stock(session)
        assert read_all(sessions, reader.read) == original


@pytest.mark.parametrize("db", ["sqlite", "sqlite-begin", "psycopg", "psycopg2"], indirect=True)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_operations(db, cache, sessions, seed):
    reader, dice = Reader(cache), random.Random(f"{db.name} {seed}")
    reads = dice.sample([(name, n) for name in [*READS, *ENTITIES] for n in range(1, 5)], 24)
    values = iter(range(1_000, 10_000))
    held = []

    def check(session, chosen):
        for read in chosen:
            found = reader.read(session, *read)
            session.flush()
            session.expire_all()
            assert found == reader.uncached(session, *read), read

    def check_outside(chosen):
        with sessions() as session:
            check(session, chosen)

    def act(session, depth):
        roll = dice.random()
        if roll < 0.12 and depth < 2:
            with contextlib.suppress(UndoError, IntegrityError), session.begin_nested():
                for _ in range(dice.randrange(5)):
                    act(session, depth + 1)
                if dice.random() < 0.5:
                    raise UndoError
        elif roll < 0.3:
            session.flush()
            session.expire_all()
            dice.choice(list(WRITES.values()))(session, dice.randint(1, 4), next(values))
            # Otherwise the next read meets changes that are not flushed.
            if not (session.dirty or session.new or session.deleted):
                session.expire_all()
        elif roll < 0.4:
            held.append(session.get(Item, dice.randint(1, 4)))
        elif roll < 0.55:
            chosen = dice.sample(reads, 8)
            elsewhere(lambda: check_outside(chosen))
        else:
            check(session, dice.sample(reads, 4))

    for _ in range(25):
        with contextlib.suppress(UndoError, IntegrityError), sessions() as session:
            for _ in range(dice.randrange(6)):
                act(session, 0)
            if dice.random() < 0.7:
                session.commit()
    check_outside(reads)
    assert cache.stats().hits > 50
