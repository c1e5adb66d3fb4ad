"""A shop on FastAPI and asynchronous SQLAlchemy. Nothing here names a tag or invalidates.

pip install fastapi uvicorn aiosqlite "sqlalchemy[asyncio]"
uvicorn main:app
"""

import contextlib
import os
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from pydantic import BaseModel, ConfigDict
from sqlalchemy import ForeignKey, func, select
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from unstale import Cache
from unstale.sqlalchemy import EntityCache, attach


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "item"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    cents: Mapped[int]


class Line(Base):
    __tablename__ = "line"
    id: Mapped[int] = mapped_column(primary_key=True)
    order_id: Mapped[int]
    item_id: Mapped[int] = mapped_column(ForeignKey("item.id"))
    quantity: Mapped[int]


class ItemBody(BaseModel):
    model_config = ConfigDict(from_attributes=True)
    name: str
    cents: int


class LineBody(BaseModel):
    item_id: int
    quantity: int


engine = create_async_engine(os.environ.get("DATABASE_URL", "sqlite+aiosqlite:///shop.db"))
sessions = async_sessionmaker(engine)
cache = Cache()
attach(cache, sessions)
items = EntityCache(cache, Item)


@cache.cached(ignore=["session"])
async def order_total(session: AsyncSession, order_id: int) -> int:
    total = select(func.sum(Line.quantity * Item.cents)).select_from(Line).join(Item)
    return await session.scalar(total.where(Line.order_id == order_id)) or 0


@contextlib.asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    yield
    await engine.dispose()


async def open_session() -> AsyncIterator[AsyncSession]:
    async with sessions() as session:
        yield session


app = FastAPI(lifespan=lifespan)
Session = Annotated[AsyncSession, Depends(open_session)]


@app.get("/items/{item_id}")
async def get_item(item_id: int, session: Session) -> ItemBody:
    if (item := await items.aget(session, item_id)) is None:
        raise HTTPException(404)
    return ItemBody.model_validate(item)


@app.put("/items/{item_id}", status_code=204)
async def put_item(item_id: int, body: ItemBody, session: Session) -> None:
    await session.merge(Item(id=item_id, **body.model_dump()))
    await session.commit()


@app.post("/orders/{order_id}/lines")
async def add_line(order_id: int, body: LineBody, session: Session) -> dict[str, int]:
    """Refuses a line that takes the order over its limit."""
    session.add(Line(order_id=order_id, **body.model_dump()))
    if (total := await order_total(session, order_id)) > 100_000:
        raise HTTPException(409, "over the limit")
    await session.commit()
    return {"total": total}


@app.get("/orders/{order_id}")
async def get_order(order_id: int, session: Session) -> dict[str, int]:
    return {"total": await order_total(session, order_id)}


@app.get("/stats")
async def get_stats() -> dict[str, int]:
    return {"hits": cache.stats().hits}
