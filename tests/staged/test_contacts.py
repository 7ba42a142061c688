"""A contact knows its constraint by number. Its text is matched only when a file is read."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import from_text

import transcribe
from transcribe import InputError, examples
from transcribe.solution import numbered_contacts

TIMES = np.linspace(0, 1, 41)


def bryson_denham(folder, constraints):
    text = examples.text("bryson_denham")
    assert '["x <= l"]' in text
    return from_text(folder, text.replace('["x <= l"]', constraints))


@pytest.fixture
def in_a_band(tmp_path):
    """Only the upper side of the band binds, which is its second comparison."""
    return transcribe.solve(bryson_denham(tmp_path, '["-1 <= x <= l"]'))


def test_a_contact_is_three_values_and_keeps_its_number(in_a_band):
    contact = pickle.loads(pickle.dumps(in_a_band)).contacts[0]
    assert contact == ("-1 <= x <= l", contact.time, contact.multiplier)
    assert (contact.number, contact.sign) == (1, 1)


def test_costates_do_not_depend_on_the_text_of_a_contact(in_a_band, tmp_path):
    plain = transcribe.solve(bryson_denham(tmp_path, '["x <= l"]'))
    renamed = [c._replace(constraint="?").numbered(c.number, c.sign) for c in in_a_band.contacts]
    costates = replace(in_a_band, contacts=tuple(renamed)).costate_at(TIMES)
    assert costates == pytest.approx(plain.costate_at(TIMES), abs=1e-8)


@pytest.mark.parametrize(("band", "number"), [("-1 <= x <= l", 1), ("-l <= -x <= 1", 0)])
def test_a_saved_contact_is_put_on_the_side_of_the_band_that_binds(tmp_path, band, number):
    problem = bryson_denham(tmp_path, f'["{band}"]')
    solution = transcribe.solve(problem)
    transcribe.save_solution(solution, tmp_path / "a.json")
    loaded = transcribe.load_solution(tmp_path / "a.json", problem)
    assert [contact.number for contact in numbered_contacts(loaded, problem)] == [number] * 2
    assert loaded.costate_at(TIMES) == pytest.approx(solution.costate_at(TIMES), abs=1e-10)


def test_a_saved_contact_with_an_unknown_constraint_is_refused(in_a_band):
    unknown = tuple(contact._replace(constraint="y <= 2") for contact in in_a_band.contacts)
    with pytest.raises(InputError, match="y <= 2, which the problem lacks"):
        replace(in_a_band, contacts=unknown).costate_at(0.1)
