"""What the text of a statement and the schema say, for SQL that no ORM is needed to make."""

import random
import sqlite3

import psycopg
import pytest
from orm_checks import postgres_database

from unstale import row, table
from unstale._orm.drivers import driver_for
from unstale._orm.link import Call, _changes
from unstale._orm.plan import Plan
from unstale._orm.statement import Kind, parse

SCHEMA = """
create table a (id int primary key, n int, code text unique);
create table b (id int primary key, a int references a on delete cascade);
create table c (id int primary key, b int references b on delete set null);
create table d (id int primary key, code text references a (code) on update cascade);
create table pair (x int, y text, primary key (y, x));
create table log (n int);
create table loud (id int primary key);
create view v as select a.id from a join b on b.a = a.id;
create view w as with q as (select id from v) select * from q;
"""
ONLY_SQLITE = """
create trigger t after insert on loud begin insert into log values (1); end;
create table replacing (id int primary key, n int unique on conflict replace);
create table odd (id text collate odd primary key);
"""
ONLY_POSTGRES = """
create function note() returns trigger language plpgsql
  as $$ begin if true then update log set n = n + 1; end if; return null; end $$;
create trigger t after insert on loud for each row execute function note();
create function anything() returns trigger language plpgsql
  as $$ begin execute 'select 1'; return null; end $$;
create trigger u after delete on loud for each row execute function anything();
create table whole (id int primary key) partition by range (id);
create table part partition of whole default;
create trigger p after insert on part for each row execute function note();
create table guarded (id int primary key);
alter table guarded enable row level security;
create table odd (id numeric(4, 1) primary key);
create function peek() returns bigint stable language sql as 'select count(*) from log';
create view peeking as select peek();
"""
ONE, TWO = row("a", 1), row("a", 2)
A, B, C, D, LOG = map(table, ["a", "b", "c", "d", "log"])


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def database(request):
    if request.param == "sqlite":
        conn = sqlite3.connect(":memory:")
        conn.create_collation("odd", lambda one, other: 0)
        conn.executescript(SCHEMA + ONLY_SQLITE)
    else:
        url = postgres_database(request.getfixturevalue("postgres_url"), "grammar")
        conn = psycopg.connect(url, autocommit=True)
        conn.execute(SCHEMA + ONLY_POSTGRES)
    driver = driver_for(conn, conn)
    yield driver.is_sqlite, driver.read_catalog()
    conn.close()


def outcome(database, sql):
    """The tags that it reads or changes. None if they are unknown."""
    is_sqlite, catalog = database
    statement, parameters = parse(sql, is_sqlite), range(1, sql.count("%s") + 1)
    plan = Plan(statement, catalog)
    if plan.writes:
        tags, _ = _changes(plan, Call(sql, [parameters], is_raw=False), can_name=False)
        return None if tags is None else set(tags)
    return None if plan.doubt else set(plan.dependencies(parameters))


@pytest.mark.parametrize(
    ("sql", "tags"),
    [
        ('SELECT 1 FROM main."A" WHERE ("A".ID = %s AND n > 0)', {ONE}),
        ("select 1 from a x where %s = x.id for update", {ONE}),
        ("select 1 from a where id in (%s, %s::int)", {ONE, TWO}),
        ("select 1 from pair where (x, y) = (%s, %s)", {row("pair", 2, 1)}),
        ("select 1 from a join b on b.id = a.id where a.id = %s", {ONE, row("b", 1)}),
        ("select 1 from a left join b on b.id = a.id where a.id = %s", {ONE, B}),
        (
            "select 1 from a cross join b left join c on b.id = a.id where a.id = %s",
            {ONE, B, C},
        ),
        ("select 1 from a where id = %s + 1", {A}),
        ("select 1 from a where id >= %s", {A}),
        ("select 1 from a where not id = %s", {A}),
        ("select 1 from a where not (n = 1 and id = %s)", {A}),
        ("select 1 from a where id = %s and n = 1 or n = 2", {A}),
        ("select 1 from a where (id = %s and n = 1) is null", {A}),
        ("select 1 from a where case when n and id = %s and n then 0 else 1 end", {A}),
        ("select 1 from a where code = '%s' and id = %s", {A}),
        ("select 1 from a where id = %s union select 1 from a", {A}),
        ("select 1 from a x (n, id) where x.id = %s", {A}),
        ("select 1 from a, a y where a.id = %s", {ONE, A}),
        ("select 1 from one.a, two.a where one.a.id = %s", {A}),
        ("select 1 from odd where id = %s", {table("odd")}),
        ("select (select 1 from b), 'from c' /* from d */ from a -- join c", {A, B}),
        ("select 1 from (a join (select 1 from b) s on 1, c), d", {A, B, C, D}),
        ("select extract(year from n), n is distinct from code, n from a order by n, id", {A}),
        ("with a as (select 1 from a), z (n) as (select 1 from b) select 1 from a, z", {A, B}),
        ("select 1 from a, json_each(a.code)", {A}),
        ("select 1 from w where id = %s", {A, B}),
        ("select 1 from absent", None),
        ("select 1 from 'a'", None),
        ("select 'open from a", None),
        ("select 1 /* /* */ from a */ from b", None),
        ("update a set n = %s where a.id = %s", {TWO}),
        ("update a set id = %s where id = %s", {ONE, TWO}),
        ("update a set n = n is distinct from 1, id = id + 1 where id = %s", {A}),
        ("update a set (n, id) = (1, 2) where id = %s", {A, D}),
        ("update a set code = %s where id = %s", {TWO, D}),
        ("update a x set n = 1 from a where a.id = %s", {A}),
        ("delete from a where id = %s", {ONE, B, C}),
        ("insert into a (n, id) values (0, %s), (0, %s) on conflict do nothing", {ONE, TWO}),
        ("insert into a (id) values (%s), (default)", {A}),
        ("insert into a (id) values (%s) union select 2", {A}),
        ("insert into a (id) values (%s) on conflict (code) do update set n = 1", {A, D}),
        ("insert or replace into b (id) values (%s)", {B, C}),
        ("insert into loud (id) values (%s)", {row("loud", 1), LOG}),
        ("with gone as (delete from c returning id) select 1 from gone", {C}),
        ("explain analyze update c set b = 1", {C}),
        ("merge into c using b on true when matched then update set b = 1", {C}),
        ("truncate table c, d restart identity", {C, D}),
        ("truncate c cascade", None),
        ("update c set b = 1; update d set id = 1", None),
        ("select 1 into e", None),
        ("call anything()", None),
        ("delete from absent", None),
        pytest.param("insert into c (id) values " + "(%s), " * 2_000 + "(%s)", {C}, id="long"),
    ],
)
def test_tags(database, sql, tags):
    assert outcome(database, sql) == tags


def test_any_jumble_of_sql_gets_an_answer(database):
    dice = random.Random(1)
    verbs = "select with insert update delete merge truncate copy explain replace rollback ("
    words = 'from join on where and in = %s , ; ( ) () a b a.id id "" as set into values or only ::'
    answers = set()
    for _ in range(3_000):
        chosen = dice.choices([*words.split() * 3, *verbs.split()], k=dice.randrange(12))
        answers.add(outcome(database, " ".join([dice.choice(verbs.split()), *chosen])) is None)
    assert answers == {True, False}


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("sql", "tags"),
    [
        ("select 1 from [a] where `id` = %s and n in log", {ONE, LOG}),
        ("insert into replacing (id) values (%s)", {row("replacing", 1), table("replacing")}),
    ],
)
def test_tags_on_sqlite(database, sql, tags):
    assert outcome(database, sql) == tags


@pytest.mark.parametrize("database", ["postgres"], indirect=True)
@pytest.mark.parametrize(
    ("sql", "tags"),
    [
        (r"select $q$ ' from b $q$, E'\' from c', array[1, 2] from a", {A}),
        ("select 1 from part where id = %s", {table("whole")}),
        ("delete from part", {table("part"), table("whole"), LOG}),
        ("insert into whole (id) values (%s)", {row("whole", 1), LOG}),
        ("delete from loud", None),
        ("select 1 from guarded", None),
        ("select 1 from peeking", None),
    ],
)
def test_tags_on_postgres(database, sql, tags):
    assert outcome(database, sql) == tags


@pytest.mark.parametrize(
    ("sql", "kind"),
    [
        ("END TRANSACTION;", Kind.COMMIT),
        ("commit prepared 'x'", Kind.OPAQUE),
        ("rollback work to savepoint s", Kind.ROLLBACK_TO),
        ("set a = 1; set b = 2", Kind.SETTING),
        ("explain update a set n = 1", Kind.INQUIRY),
        ("copy (select 1) to stdout", Kind.INQUIRY),
        ("", Kind.SETTING),
    ],
)
def test_kind(sql, kind):
    assert parse(sql, False).kind is kind
