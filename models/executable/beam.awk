# Stands in for a solver that knows nothing of UM-Bridge: `awk -f beam.awk beam.in` reads an input
# deck and writes beam.out, in the style of an old Fortran code. The beam is a cantilever with a
# square section and a load at its tip. Units are N and mm.

$2 == "=" { deck[$1] = $3 }

END {
    inertia = deck["SIDE"] ^ 4 / 12
    deflection = deck["LOAD"] * deck["LENGTH"] ^ 3 / (3 * deck["MODULUS"] * inertia)
    stress = deck["LOAD"] * deck["LENGTH"] * deck["SIDE"] / (2 * inertia)

    print " BEAM 1.0, LOAD CASE 1" > "beam.out"
    print " TIP DEFLECTION =", fortran(deflection) > "beam.out"
    print " ROOT STRESS    =", fortran(stress) > "beam.out"
}

function fortran(number,    text) {
    text = sprintf("%.12E", number)
    sub("E", "D", text)
    return text
}
